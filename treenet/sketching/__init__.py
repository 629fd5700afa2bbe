"""Fit tree tensor networks by hierarchical sketching: densities from samples, and functions from a black box."""

from treenet.sketching.density_fit import fit_density
from treenet.sketching.engine import SketchMoments, SketchSettings, sketch_density, sketch_moments
from treenet.sketching.interpolation import interpolate
from treenet.sketching.interpolation_result import Interpolant, InterpolationReport
from treenet.sketching.moments import Moments
from treenet.sketching.report import FitReport
from treenet.sketching.samples import Samples
from treenet.sketching.shards import Block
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
