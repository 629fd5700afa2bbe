"""A residual perceptron, which may be repeated over the sites of a lattice as a convolution, and its training."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from treenet import defaults
from treenet.inputs import Array, as_count
from treenet.registry import register
from treenet.runtime import load_kernels
from treenet.training.maps.stack import Pullback, Saved, require_rows

_SMALL_PRODUCT = 10**6  # multiplications, up to which BLAS packs no copies and is about three times as fast
_COMPILE_FROM = 2**21  # products of a weight and a number, from which numba is worth loading


_Run = Callable[[Array, Array], tuple[Array, Callable[[Array], tuple[Array, Any]]]]


def stencil(shape: Sequence[int], periodic: bool, reach: int) -> Array:
    """``(1 + 2 axes, sites)``: each site, and those ``reach`` steps before and after it along every axis.

    Past the boundary stands a site of zeros, whose number is the count of sites.
    """
    sites = np.arange(math.prod(shape)).reshape(shape)
    padded = np.pad(sites, reach, "wrap") if periodic else np.pad(sites, reach, constant_values=sites.size)
    inside = (slice(reach, -reach),) * sites.ndim
    moved = [np.roll(padded, shift, axis)[inside] for axis in range(sites.ndim) for shift in (reach, -reach)]
    return np.reshape([sites, *moved], (-1, sites.size))


def _gather(values: Array, table: Array) -> Array:
    """From ``(channels, sites, n)``, every site's neighbours as ``(channels * neighbours, sites * n)``."""
    if len(table) > 1:
        values = values.take(table, axis=1, mode="clip")
        values[:, table == table.shape[1]] = 0
    return values.reshape(-1, table.shape[1] * values.shape[-1])


def _rung(values: Array, sides: Array) -> Array:
    """The weights add up to more than 1, since averaging shrinks what varies from site to site."""
    padded = np.concatenate([values, np.zeros_like(values[:, :1])], axis=1)
    return 0.6 * values + 0.3 * (padded[:, sides[0]] + padded[:, sides[1]])


def _transposed(matrix: Array, table: Array) -> Array:
    """The matrix of the adjoint convolution, in which each neighbour stands for the opposite one."""
    opposite = [0, *(1 + (np.arange(len(table) - 1) ^ 1))]
    return (
        matrix.reshape(len(matrix), -1, len(table))[:, :, opposite]
        .transpose(1, 0, 2)
        .reshape(-1, matrix.size // (matrix.shape[1] // len(table)))
    )


@register("maps.Perceptron")
@dataclass(frozen=True, eq=False, repr=False)
class Perceptron(Saved):
    """From ``channels[0]`` numbers at each site to ``channels[2]``, through ``channels[1]`` hidden ones.

    Inputs and outputs run through the sites for one channel after another. The first layer is linear, and each later
    one adds ``a (1 + a / sqrt(1 + a^2))`` of a linear function ``a`` of the neighbours in its stencil and of the
    average over sites. All sites share their weights, and have their own offsets in the first and last layer. With one
    site this is a dense perceptron. Inputs are held in ``box``, the range that was trained on.

    A layer with ``depths`` sees averages in place of neighbours: the values after that many steps of the ``ladder``,
    each of which mixes every site with the two that it names. With a ladder, layers add the bounded
    ``a / sqrt(1 + a^2)``, since a smooth input has averages far beyond those that were trained on.
    """

    channels: tuple[int, int, int]
    stencils: tuple[Array, ...]
    box: Array
    parameters: Array
    ladder: Array
    depths: Array

    def __post_init__(self) -> None:
        self._set(float, "box", "parameters")
        self._set(np.int64, "ladder", "depths")
        require_rows(self.ladder, self.sites + 1, "ladder")
        require_rows(self.depths, len(self.ladder) + 1, "depths")
        shaped = self.ladder.shape[1:] == (2, self.sites) and self.depths.shape == np.shape(self.stencils)[:2]
        if not shaped or (np.diff(self.depths) < 0).any():
            raise ValueError("ladder must name two sites for each, and depths must ascend along every stencil")
        for count in self.channels:
            as_count(count, "channels")
        for table in self.stencils:
            require_rows(table, self.sites + 1, "stencils")
            if table.shape != self.stencils[0].shape or len(table) % 2 == 0:
                raise ValueError(f"stencils need one shape, with an odd number of rows, not {table.shape}")
        if self.box.shape != (self.n_inputs, 2) or self.parameters.shape != (sum(map(math.prod, self._shapes)),):
            raise ValueError("box and parameters do not fit these channels and stencils")

    @classmethod
    def random(
        cls,
        channels: tuple[int, int, int],
        stencils: Sequence[Array],
        box: Array,
        rng: np.random.Generator,
        averages: tuple[Any, Any] | None = None,
    ) -> Perceptron:
        """A start for training, whose outputs are zero. ``averages`` are the ladder and the depths."""
        shapes = _shapes(channels, stencils)
        parts = [np.zeros(shape) for shape in shapes]
        for layer in range(len(stencils)):
            matrix = parts[3 * layer]
            matrix += rng.standard_normal(matrix.shape) / math.sqrt(matrix.shape[1] * (1 + layer))
            matrix *= defaults.perceptrons.BEND[0] if layer == 1 else 1
            parts[3 * layer + 2] += (
                defaults.perceptrons.BEND[1] * rng.standard_normal(parts[3 * layer + 2].shape) * bool(layer)
            )
        averages = averages or (np.zeros((0, 2, stencils[0].shape[1])), np.zeros(np.shape(stencils)[:2]))
        return cls(channels, tuple(stencils), box, np.concatenate([part.ravel() for part in parts]), *averages)

    def with_offsets(self, offsets: Array) -> Perceptron:
        """This perceptron with the last layer's offsets, ``(n_outputs,)``, replaced."""
        return replace(self, parameters=np.concatenate([self.parameters[: -self.n_outputs], offsets]))

    @property
    def sites(self) -> int:
        return self.stencils[0].shape[1]

    @property
    def n_inputs(self) -> int:
        return self.channels[0] * self.sites

    @property
    def n_outputs(self) -> int:
        return self.channels[2] * self.sites

    @property
    def _layer_cost(self) -> int:
        return self.sites * self.channels[1] ** 2 * len(self.stencils[0])

    @property
    def quick_batch(self) -> int:
        """The number of points at a time that costs least for each."""
        return _SMALL_PRODUCT // self._layer_cost

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        return _shapes(self.channels, self.stencils)

    def _parts(self, flat: Array) -> list[Array]:
        parts, start = [], 0
        for shape in self._shapes:
            parts.append(flat[start : (start := start + math.prod(shape))].reshape(shape))
        return parts

    def run(self, flat: Array, x: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """The values under the parameters ``flat``, and the pullback to those and to the first hidden layer."""
        *parts, last, offsets = self._parts(flat)
        shape, kept = (self.channels[1], self.sites, x.shape[1]), []
        hidden: Array = x.reshape(-1, *shape[1:])
        for layer in range(len(self.stencils)):
            matrix, pooling, offset = parts[3 * layer : 3 * layer + 3]
            seen, average = self._seen(layer, hidden), hidden.mean(axis=1) if pooling.size else None
            a = (matrix @ seen).reshape(shape)
            a += offset if average is None else offset + (pooling @ average)[:, None]
            bend = a / np.sqrt(1 + a * a) if layer else None
            kept.append((seen, average, bend))
            hidden = a if bend is None else hidden + (bend if len(self.ladder) else a * (1 + bend))
        hidden = hidden.reshape(len(hidden), -1)
        out = (last @ hidden).reshape(-1, *shape[1:]) + offsets

        def pull_back(above: Array) -> tuple[Array, Array]:
            gradient = np.empty_like(flat)
            slopes, above = self._parts(gradient), above.reshape(len(last), -1)
            slopes[-2][:], slopes[-1][..., 0] = above @ hidden.T, above.reshape(out.shape).sum(axis=2)
            below = (last.T @ above if len(last) > 1 else last.T * above).reshape(shape)
            for layer, (seen, average, bend) in reversed(list(enumerate(kept))):
                in_a = below if bend is None else below * self._slope(bend)
                summed = in_a.sum(axis=1)
                slopes[3 * layer][:] = in_a.reshape(len(in_a), -1) @ seen.T
                slopes[3 * layer + 2][..., 0] = summed.sum(axis=1)[:, None] if layer else in_a.sum(axis=2)
                if average is not None:
                    slopes[3 * layer + 1][:] = summed @ average.T
                if layer:
                    below += self._to_inputs(parts, layer, in_a)
            return gradient, below

        return out.reshape(self.n_outputs, -1), pull_back

    def runner(self, dtype: Any, points: int) -> _Run:
        """`run`, or its compiled twin if ``points`` are worth it. That one gives no derivatives in the hidden layer."""
        heavy = points * self._layer_cost * len(self.stencils) > _COMPILE_FROM
        kernels = load_kernels("treenet.training.maps.perceptron_kernels") if heavy else None
        return self.run if kernels is None else _Compiled(self, kernels, dtype)

    def _slope(self, bend: Array) -> Array:
        return np.abs(1 - bend * bend) ** 1.5 if len(self.ladder) else 1 + bend * (2 - bend * bend)

    def _seen(self, layer: int, values: Array) -> Array:
        if not self.depths[layer, -1]:
            return _gather(values, self.stencils[layer])
        climbed = list(accumulate(self.ladder[: self.depths[layer, -1]], _rung, initial=values))
        return np.stack([climbed[depth] for depth in self.depths[layer]], axis=1).reshape(-1, values[0].size)

    def _to_inputs(self, parts: list[Array], layer: int, in_a: Array) -> Array:
        (matrix, pooling), table, depths = parts[3 * layer : 3 * layer + 2], self.stencils[layer], self.depths[layer]
        if depths[-1]:
            rows = (matrix.T @ in_a.reshape(len(in_a), -1)).reshape(-1, len(depths), *in_a.shape[1:])
            below = rows[:, depths == depths[-1]].sum(axis=1)
            for depth in reversed(range(depths[-1])):
                below = _rung(below, self.ladder[depth]) + rows[:, depths == depth].sum(axis=1)
        else:
            below = (_transposed(matrix, table) @ _gather(in_a, table)).reshape(-1, *in_a.shape[1:])
        if pooling.size:
            below += (pooling.T @ in_a.mean(axis=1))[:, None]
        return below

    def held(self, x: Array) -> Array:
        return np.clip(x, self.box[:, :1], self.box[:, 1:])

    def values(self, flat: Array, x: Array) -> Array:
        """The values under the parameters ``flat``, in their precision."""
        step, x = max(self.quick_batch, 4), self.held(x).astype(flat.dtype, copy=False)
        run, out = self.runner(flat.dtype, x.shape[1]), np.empty((self.n_outputs, x.shape[1]), flat.dtype)
        for first in range(0, x.shape[1], step):
            out[:, first : first + step] = run(flat, x[:, first : first + step])[0]
        return out

    def __call__(self, x: Array) -> Array:
        return self.values(self.parameters, x)

    def linearise(self, x: Array) -> tuple[Array, Pullback]:
        held = self.held(x)
        out, pullback = self.run(self.parameters, held)
        parts = self._parts(self.parameters)
        return out, lambda above: self._to_inputs(parts, 0, pullback(above)[1]).reshape(x.shape) * (held == x)


class _Compiled:
    """Keeps its work arrays from call to call, so it serves one thread, and each call spoils the last pullback."""

    def __init__(self, perceptron: Perceptron, kernels: Any, dtype: Any) -> None:
        self._channels, self._tables = perceptron.channels, np.array(perceptron.stencils, np.int64)
        self._layout = self._tables, perceptron.ladder.copy(), perceptron.depths.copy()
        self._kernels, self._dtype = kernels, dtype
        self._work: tuple[Array, ...] = ()

    def __call__(self, flat: Array, x: Array) -> tuple[Array, Callable[[Array], tuple[Array, Any]]]:
        (inputs, width, outputs), (layers, count, sites), n = self._channels, self._tables.shape, x.shape[1]
        if not self._work or self._work[2].shape[2] != n:
            most, size = max(inputs, width), sites * n
            shapes = (layers, most * count, size), (layers, width, size), (layers, most, n), (width, size)
            scratch = np.empty((2, width, n), self._dtype), np.zeros(size + n, self._dtype)
            self._work = (*(np.empty(shape, self._dtype) for shape in shapes), *scratch)
        flat, out = np.require(flat, None, ["C", "W"]), np.empty((outputs, sites * n), self._dtype)
        self._kernels.forward(flat, self._layout, np.ascontiguousarray(x).reshape(inputs, -1), self._work, out)

        def pull_back(above: Array) -> tuple[Array, Any]:
            above = np.ascontiguousarray(above, self._dtype).reshape(out.shape)
            self._kernels.backward(flat, self._layout, inputs, self._work, above, gradient := np.empty_like(flat))
            return gradient, None

        return out.reshape(-1, n), pull_back


def _shapes(channels: tuple[int, int, int], stencils: Sequence[Array]) -> list[tuple[int, ...]]:
    """For each layer its matrix, that of the average and its offsets; then the last matrix and offsets."""
    (inputs, width, outputs), sites = channels, stencils[0].shape[1]
    shapes: list[tuple[int, ...]] = []
    for layer, table in enumerate(stencils):
        below = width if layer else inputs
        shapes += [(width, below * len(table)), (width, below * (sites > 1)), (width, 1 if layer else sites, 1)]
    return [*shapes, (outputs, width), (outputs, sites, 1)]


@dataclass(frozen=True)
class PerceptronObjective:
    """The `Objective` of a perceptron on rows of its inputs and then its targets.

    ``head(outputs, targets)`` gives each row's loss and its derivatives in the outputs. Each of ``images`` is a
    permutation and signs under which the rows keep their law; every batch goes through one of them.
    """

    perceptron: Perceptron
    head: Callable[[Array, Array], tuple[Array, Array]]
    images: Sequence[tuple[Array, Array]] = ()

    def prepare(self, rows: Array) -> Any:
        return rows.astype(np.float32), self.perceptron.runner(np.float32, 8 * len(rows))

    def gradient(self, parameters: list[Array], prepared: Any, rows: Array, rng: np.random.Generator) -> list[Array]:
        batch, split = prepared[0][rows].T, self.perceptron.n_inputs
        if self.images:
            order, signs = self.images[int(rng.integers(len(self.images)))]
            batch = batch[order] * signs[:, None].astype(np.float32)
        out, pullback = prepared[1](parameters[0], np.ascontiguousarray(batch[:split]))
        return [pullback(self.head(out, batch[split:])[1] / len(rows))[0]]

    def losses(self, parameters: list[Array], rows: Array) -> Array:
        """The loss on each of ``rows``."""
        split = self.perceptron.n_inputs
        return self.head(self.perceptron.values(parameters[0], rows.T[:split]), rows.T[split:])[0]
