"""Fit tree tensor networks by hierarchical sketching: densities from samples, and functions from a black box."""

from typing import Any

from treenet.data.samples import Samples
from treenet.data.shards import Block
from treenet.sketching.cross.result import Interpolant, InterpolationReport
from treenet.sketching.cross.search import interpolate
from treenet.sketching.engine import SketchMoments, SketchSettings, sketch_density, sketch_moments
from treenet.sketching.moments import Moments
from treenet.sketching.report import FitReport
from treenet.sketching.sketches import ClusterSketch, ProductSketch, Sketch

__all__ = [
    "Block",
    "ClusterSketch",
    "FitReport",
    "Interpolant",
    "InterpolationReport",
    "Moments",
    "ProductSketch",
    "Samples",
    "Sketch",
    "SketchMoments",
    "SketchSettings",
    "fit_density",
    "interpolate",
    "sketch_density",
    "sketch_moments",
]


def __getattr__(name: str) -> Any:
    """`fit_density` is published here too, though it lives a layer up."""
    if name == "fit_density":
        from treenet.fitting import fit_density

        return fit_density
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
