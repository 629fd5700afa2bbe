"""Find the lattice, if any, along which the dynamics repeat, so that all its sites can learn from each other."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from treenet.defaults import lattices as tuning
from treenet.inputs import Array
from treenet.training import maps


class Lattice(NamedTuple):
    """``cells[c, s]`` is the variable of channel ``c`` at site ``s``; the sites fill ``shape`` in row-major order.

    ``reach`` is the root-mean-square distance along an axis at which a start acts on the ends. With no shape, the sites
    are alike and meet only through their average.
    """

    cells: Array
    shape: tuple[int, ...]
    periodic: bool
    reach: float = 0.0

    @property
    def levels(self) -> int:
        """How many levels of averaging it takes for their width, about ``2^level / 6^0.5``, to cover the reach."""
        return int(np.log2(max(min(tuning.COVER * 6**0.5 * self.reach, max(self.shape, default=1)), 1)))

    @property
    def distant(self) -> bool:
        """Whether starts act beyond the stencils of a few layers."""
        return self.levels >= tuning.LOCAL_LEVELS

    @property
    def ladder(self) -> Array:
        """For each level and then each axis, the sites ``2^level`` steps before and after every site."""
        rungs = [maps.stencil(self.shape, self.periodic, 2**level)[1:] for level in range(self.levels)]
        return np.reshape(rungs, (-1, 2, self.cells.shape[1]))


def _layouts(d: int) -> Iterator[tuple[Array, tuple[int, ...]]]:
    """Channels one after another or side by side, on a chain or a grid."""
    for channels in (c for c in range(1, tuning.MOST_CHANNELS + 1) if d % c == 0 and d // c >= tuning.FEWEST_SITES):
        sites = d // channels
        grids = [
            (a, sites // a) for a in range(tuning.FEWEST_SITES, sites // tuning.FEWEST_SITES + 1) if sites % a == 0
        ]
        for shape in [(sites,), *(grid for grid in grids if max(grid) <= 4 * min(grid))]:
            yield np.arange(d).reshape(channels, sites), shape
            if channels > 1:
                yield np.arange(d).reshape(sites, channels).T, shape


def _steps(shape: tuple[int, ...]) -> Array:
    """``(axes, sites, sites)``: how far each site is from each other along every axis."""
    places = np.indices(shape).reshape(len(shape), -1)
    return places[:, :, None] - places[:, None]


def _judged(dependence: Array, cells: Array, shape: tuple[int, ...]) -> tuple[float, float]:
    """The share of the dependence that is the same at all sites, and the cost of a stencil that reaches it."""
    sizes, sites = np.array(shape)[:, None, None], cells.shape[1]
    offsets = _steps(shape) % sizes
    classes, distances = np.ravel_multi_index(tuple(offsets), shape).ravel(), np.minimum(offsets, sizes - offsets)
    blocks = [matrix[np.ix_(a, b)] for matrix in dependence for a in cells for b in cells]
    repeating = sum((np.bincount(classes, block.ravel()) ** 2).sum() / sites for block in blocks)
    mass = sum(block**2 for block in blocks)
    share, reach = repeating / np.sum(mass), np.sum(mass * distances.sum(axis=0)) / np.sum(mass)
    return share, (reach + 0.5) * len(cells) * len(shape) / max(share, 1e-9) ** 2


def find_lattice(dependence: Array, angles: Array, shape: tuple[int, ...] | None) -> Lattice | None:
    """``dependence`` holds matrices of correlations between variables, with zero for noise. ``shape`` may be known."""
    d = dependence.shape[-1]
    dependence = dependence * (1 - np.eye(d))
    layouts = list(_layouts(d)) if shape is None else [(np.arange(d)[None], shape)]
    layouts = [layout for layout in layouts if not np.ptp(np.isin(layout[0], angles).astype(int), axis=1).any()]
    if not layouts or d < tuning.FEWEST_SITES:
        return None
    if shape is None and dependence.any():
        judged = [_judged(dependence, *layout) for layout in layouts]
        ranked = sorted((cost, k) for k, (share, cost) in enumerate(judged) if share > tuning.REPEATING)
        layouts = [layouts[k] for _, k in ranked]
    if not layouts:
        return None
    cells, found = layouts[0]
    mass: Any = sum((dependence[:, a][:, :, b] ** 2).sum(axis=0) for a in cells for b in cells)
    steps = np.abs(_steps(found))
    across = (steps == np.array(found)[:, None, None] - 1).any(axis=0) & ((steps > 0).sum(axis=0) == 1)
    neighbours = steps.sum(axis=0) == 1
    if shape is None and 0 < np.mean(mass[neighbours]) < tuning.ALIKE * np.mean(mass[steps.any(axis=0)]):
        return Lattice(cells, (), False)
    periodic = math.prod(found) > 1 and np.mean(mass[across]) > tuning.WRAPS * np.mean(mass[neighbours])
    steps = np.minimum(steps, np.array(found)[:, None, None] - steps) if periodic else steps
    causes = sum(dependence[0][np.ix_(a, b)] ** 2 for a in cells for b in cells)
    reach = np.sqrt(np.sum(causes * (steps**2).mean(axis=0)) / (np.sum(causes) + 1e-300))
    return Lattice(cells, found, bool(periodic), float(reach))
