"""Where the training of a latent kernel starts: the bases of its leaves, and tables whose states lie along a line."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from treenet.bases import BSpline, Fourier, FullBasis, Legendre, Mapped
from treenet.defaults import latent as tuning
from treenet.inputs import Array
from treenet.markov.learning.latent_tree import Zone, family_of
from treenet.training import LatentTree


def leaf_bases(bases: Sequence[FullBasis], rows: Array, sizes: tuple[int, int], mirrored: bool) -> list[FullBasis]:
    """Bases on the same domains in whose span sharp functions can be non-negative, of ``sizes`` for x and for y.

    Columns that share a basis still do afterwards. The knots of a y follow its values in ``rows``.
    """
    columns = defaultdict(list)
    for j, basis in enumerate(bases):
        columns[basis, 2 * j // len(bases)].append(j)
    made = {}
    for (basis, side), own in columns.items():
        made.update(dict.fromkeys(own, _leaf_basis(basis, rows[:, own].ravel(), sizes[side], bool(side), mirrored)))
    return [made[j] for j in range(len(bases))]


def _leaf_basis(basis: FullBasis, values: Array, size: int, end: bool, mirrored: bool) -> FullBasis:
    if not basis.measure.is_continuous:
        return basis
    if basis.periodic:  # a non-negative wave needs twice the functions to be as narrow as a spline
        return Fourier(size, basis.domain)
    knots = np.linspace(0, 1, size - 1)[1:-1]
    if end:
        counts = np.histogram(basis.measure.cdf(values), 8 * size, (0, 1))[0]
        mass = maximum_filter1d(counts + mirrored * counts[::-1], 5) ** tuning.CROWDING
        total = np.cumsum([0, *(mass + mass.mean() / size)])
        knots = np.interp(knots, total / total[-1], np.linspace(0, 1, len(total)))
    if isinstance(basis, Mapped):
        return replace(basis, basis=BSpline(size, (0, 1), degree=2, knots=tuple(knots)))
    return BSpline(size, basis.domain, degree=2, knots=tuple(basis.measure.quantile(knots)))


def _line(states: int) -> Array:
    return np.linspace(-1, 1, states) * (states > 1)


def first_logs(model: LatentTree, states: Sequence[int], cells: Array, rng: np.random.Generator) -> Array:
    """The logs of tables in which low states go with low values, and children tend to be near their parents.

    ``states`` has the number above each node, and ``cells`` some of the pairs.
    """
    logs, d = np.zeros(model.size), len(model.bases) // 2
    for j, (table, bumps) in enumerate(zip(model.columns(logs), model.bumps, strict=True)):
        line = _line(len(table))
        if j < d:
            modes = (Fourier(1, (0, 1)) if bumps.basis.periodic else Legendre(2, (0, 1))).rows(bumps.levels)
            table[:] = np.log(bumps.shares) + np.outer(line, modes[1])
            table += np.outer(np.cos(np.pi * line), modes[2]) * (len(line) > 4)
        else:
            mass = bumps.table[cells[:, j]].mean(axis=0) * bumps.shares + 1 / len(cells)
            places = 2 * (mass.cumsum() - mass / 2) / mass.sum() - 1
            table[:] = np.log(mass) - np.subtract.outer(0.8 * line, places) ** 2 * max(len(line), 3)
    jitters: dict[Hashable, Array] = {}
    for node, table in model.tables(logs)[: len(model.network.shapes)]:
        line, pulls = _line(len(table)), []
        for child in node.children:
            kind = 0 if family_of(child).zone is not Zone.ENCODER else 1 + (family_of(node).zone is Zone.TOP)
            pulls.append(
                -tuning.PULLS[kind] * np.subtract.outer(line, _line(states[child.index])) ** 2 * (len(line) > 1)
            )
        table[:] = (pulls[0][:, :, None] + pulls[1][:, None]).reshape(table.shape)
        table += jitters.setdefault(node.label, tuning.JITTER * rng.standard_normal(table.shape))
    return logs
