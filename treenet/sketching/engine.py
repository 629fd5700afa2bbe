"""Hierarchical sketching of a density.

On each edge, the SVD ``E[s t^T] = U S V^T`` of the whitened sketch functions of its two sides gives
``phi = S^-1 U^T s`` and ``psi = V^T t``. Every core is then one moment:

    core(node) = E[ basis(own variables) x phi(child 1) x ... x phi(child k) x psi(edge to the parent) ]
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from treenet import defaults
from treenet.bases import Bases, FullBasis, bases_for, orthonormal
from treenet.data import Block, as_samples
from treenet.errors import warn
from treenet.functions import Density
from treenet.inputs import Array, as_count, as_positive
from treenet.network import Tree, TreeTensor, check_size, svd
from treenet.runtime import single_threaded
from treenet.sketching.features import Plan, Sides
from treenet.sketching.moments import Modes, Moments, core_moments, edge_moments, in_slices, inside
from treenet.sketching.report import FitReport
from treenet.sketching.sketches import AnySketch, ClusterSketch, ProductSketch, Sketch, UserPlan, plan_products

_SINGLE_FROM = 48  # variables from which sampling noise dwarfs single-precision rounding, and speed matters


@dataclass(frozen=True, kw_only=True)
class SketchSettings:
    """How much of the moments to believe.

    ``max_rank`` caps every rank. Modes whose correlation is under ``noise * (sqrt(len s) + sqrt(len t)) / sqrt(N)``
    are dropped. Core moments under ``threshold`` standard errors are set to zero. Zero turns either rule off.
    """

    max_rank: int = 16
    noise: float = 1.0
    threshold: float = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_rank", as_count(self.max_rank, "max_rank"))
        for name in ("noise", "threshold"):
            object.__setattr__(self, name, as_positive(getattr(self, name), name, zero=True))


@dataclass(frozen=True)
class Spectrum:
    """An edge's canonical correlations, the size that noise alone would give them, and the rounding level."""

    values: Array
    noise: float
    rounding: float

    def rank(self, settings: SketchSettings) -> int:
        """The constant, and the modes that stand above the noise."""
        return 1 + int((self.values > max(settings.noise * self.noise, self.rounding)).sum())


@dataclass(frozen=True, repr=False)
class SketchMoments:
    """The outcome of both passes. `density` assembles it under the same or stricter settings, without the data."""

    tree: Tree
    bases: tuple[FullBasis, ...]
    settings: SketchSettings
    spectra: tuple[Spectrum, ...]
    moments: Moments

    def density(self, settings: SketchSettings | None = None, *, uniform: Iterable[Hashable] = ()) -> Density:
        """The fitted density. Variables in ``uniform`` are known to follow their basis's own measure."""
        settings = settings or self.settings
        if settings.max_rank > self.settings.max_rank or settings.noise < self.settings.noise:
            raise ValueError(f"{settings} keeps modes that {self.settings} dropped; take the moments again with it")
        supported = [spectrum.rank(settings) for spectrum in self.spectra]
        ranks = [min(rank, settings.max_rank) for rank in supported]
        known = set(uniform)
        cores = []
        for node, (sums, squares) in zip(self.tree.nodes, self.moments.sums, strict=True):
            edges = [child.index for child in node.children] + ([node.index] if node.parent is not None else [])
            kept = (..., *(slice(ranks[edge]) for edge in edges))
            core = _thresholded(sums[kept], squares[kept], self.moments, settings.threshold)
            own = tuple(slice(None) if variable in known else 0 for variable in node.variables)
            core[(*own, *(0 for _ in edges))] = 0
            core[(0,) * core.ndim] = 1
            cores.append(core)
        report = FitReport(self.tree, np.array(ranks), np.array(supported), self.moments.count, self.moments.outside)
        return Density(TreeTensor(self.tree, cores), self.bases, report=report)


def _thresholded(sums: Array, squares: Array, moments: Moments, threshold: float) -> Array:
    mean = np.divide(sums, moments.weight, dtype=np.float64)
    variance = np.divide(squares, moments.weight**2, dtype=np.float64) - mean**2 / moments.effective_count
    return np.where(mean**2 >= threshold**2 * variance, mean, 0.0)


def _whitening(covariance: Array, mean: Array, rounding: float) -> Array:
    """A matrix that makes centred functions uncorrelated with unit variance, less those that rounding hides."""
    variance = np.diag(covariance)
    varies = variance > rounding * (variance + mean**2)
    scale = varies / np.sqrt(np.where(varies, variance, 1))
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    keep = values > 10 * rounding * values.max(initial=0)
    return (vectors[:, keep] / np.sqrt(values[keep])).T * scale


def _edge_modes(
    gram: Array, sides: Sides, count: float, rounding: float, settings: SketchSettings
) -> tuple[Spectrum, Modes]:
    rows = np.concatenate([sides.inner, sides.outer])
    mean = gram[0, rows]
    covariance = gram[rows][:, rows] - np.outer(mean, mean)
    s, t = slice(len(sides.inner)), slice(len(sides.inner), None)
    white_s, white_t = (_whitening(covariance[side, side], mean[side], rounding) for side in (s, t))
    z = white_s @ covariance[s, t] @ white_t.T
    u, values, vt = svd(z) if z.size else (z[:, :0], np.zeros(0), z[:0])
    spectrum = Spectrum(values, float(np.sqrt(z.shape).sum() / np.sqrt(count)), rounding**0.5)
    r = min(spectrum.rank(settings), settings.max_rank) - 1
    phi, psi = (u[:, :r] / values[:r]).T @ white_s, vt[:r] @ white_t
    return spectrum, Modes(_with_constant(phi, mean[s]), _with_constant(psi, mean[t]))


def _with_constant(matrix: Array, mean: Array) -> Array:
    """The map from ``(1, s)`` to ``(1, matrix @ (s - mean))``."""
    full = np.zeros((len(matrix) + 1, len(mean) + 1))
    full[0, 0], full[1:, 0], full[1:, 1:] = 1, -matrix @ mean, matrix
    return full


def _prepare(
    sketch: AnySketch, tree: Tree, bases: Sequence[FullBasis], pilot: Block
) -> tuple[Plan, list[Sequence[Sides]]]:
    """The plan, and which edges each of its tables serves."""
    rows = inside(bases, pilot).rows
    if not len(rows):
        domains = [basis.domain for basis in bases[:4]]
        raise ValueError(f"the samples lie outside the domain, which starts {domains}; pass bases that cover them")
    built_in = isinstance(sketch, ClusterSketch | ProductSketch)
    plan: Plan = plan_products(sketch, tree, bases, rows) if built_in else UserPlan(sketch, tree)  # type: ignore[arg-type]
    return plan, [table.edges for table in plan.tables(np.ascontiguousarray(rows[:4].T), np.float64)]


def require_sketch(sketch: object) -> None:
    """Refuse what is neither a sketch nor None."""
    if not (sketch is None or isinstance(sketch, Sketch | ClusterSketch | ProductSketch)):
        raise TypeError(f"sketch must be a ClusterSketch, a ProductSketch or have a functions method, not {sketch!r}")


def warn_of_outside(count: int, outside: int) -> None:
    """Warn if a fit to ``count`` rows left out a notable share more."""
    if outside > defaults.sketches.NOTABLE_SHARE * (count + outside):
        warn(f"{outside} of {count + outside} samples lie outside the domain and were left out")


def sketch_moments(
    samples: Any,
    tree: Tree,
    bases: Bases,
    *,
    sketch: AnySketch | None = None,
    settings: SketchSettings | None = None,
    weights: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> SketchMoments:
    """Pass twice over ``samples``, a `Samples` or a source for one. Rows outside the domain are counted and skipped."""
    settings, sketch = settings or SketchSettings(), ClusterSketch() if sketch is None else sketch
    require_sketch(sketch)
    samples = as_samples(samples, tree.variables, weights=weights, executor=executor)
    legs = tuple(orthonormal(basis) for basis in bases_for(bases, tree.variables))
    single = len(legs) >= _SINGLE_FROM and settings.noise > 0 and isinstance(sketch, ClusterSketch | ProductSketch)
    dtype, rounding = (np.float32, 1e-6) if single else (np.float64, 1e-13)

    plan, layout = samples.inspect(partial(_prepare, sketch, tree, legs), defaults.sketches.PILOT)
    first = samples.total(in_slices(partial(edge_moments, plan, legs, dtype)), "edge moments", progress)
    if first.weight == 0:
        raise ValueError("every sample inside the domain has zero weight; widen the domain")
    warn_of_outside(first.count, first.outside)
    with single_threaded():
        solved = [
            _edge_modes(gram, sides, first.effective_count, rounding, settings)
            for gram, edges in zip(first.means(), layout, strict=True)
            for sides in edges
        ]
    first = replace(first, sums=())  # they are large, and the second pass needs the room
    spectra, modes = tuple(pair[0] for pair in solved), [pair[1] for pair in solved]
    for node in tree.nodes:
        shape = [legs[column].size for column in node.columns] + [len(modes[e.index].inner) for e in node.edges]
        check_size(shape, f"the core of {node!r} (tree.binarize() gives smaller cores)")
    second = samples.total(in_slices(partial(core_moments, plan, tree, legs, modes, dtype)), "core moments", progress)
    if (second.count, second.outside) != (first.count, first.outside):
        raise ValueError(f"samples gave {first.count} rows and then {second.count}; it must give the same every time")
    return SketchMoments(tree, legs, settings, spectra, second)


def sketch_density(samples: Any, tree: Tree, bases: Bases, **options: Any) -> Density:
    """`sketch_moments`, assembled into a density."""
    return sketch_moments(samples, tree, bases, **options).density()
