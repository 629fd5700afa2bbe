"""The compiled twin of `Perceptron.run`. This module imports numba.

``layout`` holds the stencils, the ladder and the depths. The work arrays have a row for each channel, which runs
through the sites and, within a site, through the points: ``seen`` has every layer's gathered inputs, ``sums`` its
linear function, and ``averages`` its inputs' means over the sites; ``pooled`` and ``spare`` are scratch.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy import uint64  # unsigned indices spare the test for negative ones

from treenet.inputs import Array
from treenet.runtime import kernel_decorator

_FAST = {"contract", "arcp", "reassoc", "nsz", "afn"}
_kernel = kernel_decorator(fastmath=_FAST)
# Helpers allocate and return no array. Without wrappers and reference counts they compile far sooner.
_helper = register_jitable(fastmath=_FAST, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
_YES: Any = np.True_  # numba compiles a callee once more for each plain constant that it is passed
_NO: Any = np.False_


@_kernel  # it returns a view, which must be counted
def _matrix(flat: Array, start: int, rows: int, columns: int) -> Any:
    return flat[start : start + rows * columns].reshape((rows, columns)), start + rows * columns


@_helper
def _move(values: Array, table: Array, seen: Array, back: bool) -> None:
    """Gather every site's neighbours from ``values`` into ``seen``; or add ``seen`` back to where it came from."""
    count, sites = table.shape
    n = values.shape[1] // sites
    for k in range(count):
        first = 0
        while first < sites:  # over runs of sites whose neighbours are consecutive
            stop, source = first + 1, table[k, first]
            while stop < sites and table[k, stop] == source + stop - first < sites:
                stop += 1
            for c in range(len(values)):
                near, own = seen[c * count + k, first * n : stop * n], values[c, source * n :]
                if source == sites:
                    for i in range(len(near)):
                        near[i] = 0
                elif back:
                    for i in range(len(near)):
                        own[i] += near[i]
                else:
                    for i in range(len(near)):
                        near[i] = own[i]
            first = stop


@_helper
def _rung(row: Array, sides: Array, spare: Array) -> None:
    """One step of the ladder, in place. ``spare`` has room for one more site than ``row``, which must hold zeros."""
    n, side, own = len(row) // sides.shape[1], row.dtype.type(0.3), row.dtype.type(0.6)
    for i in range(len(row)):
        spare[i] = row[i]
    for s in range(sides.shape[1]):
        here, before, after = uint64(s * n), uint64(sides[0, s] * n), uint64(sides[1, s] * n)
        for i in range(uint64(n)):
            row[here + i] = own * spare[here + i] + side * (spare[before + i] + spare[after + i])


@_helper
def _climb(values: Array, ladder: Array, depths: Array, seen: Array, spare: Array, back: bool) -> None:
    """`_move`, for a layer that sees ever wider averages in place of neighbours."""
    count, size = len(depths), values.shape[1]
    for c in range(len(values)):
        for turn in range(count):
            k = count - 1 - turn if back else turn
            row, other = seen[c * count + k], seen[c * count + k - 1] if k else values[c]
            for i in range(0 if back else size):
                row[i] = other[i]
            first, stop = depths[k - 1] if k else 0, depths[k]
            for step in range(stop - first):
                _rung(row, ladder[stop - 1 - step if back else first + step], spare)
            for i in range(size if back else 0):
                other[i] += row[i]


@_helper
def _over_sites(values: Array, each: Array, spread: bool) -> None:
    """Add ``each``, which has a column for each point, to all sites of ``values``; or set it to their sum."""
    n = each.shape[1]
    for c in range(len(each)):
        row, own = values[c], each[c]
        for i in range(0 if spread else n):
            own[i] = 0
        for first in range(0, len(row), n):
            if spread:
                for i in range(n):
                    row[uint64(first + i)] += own[i]
            else:
                for i in range(n):
                    own[i] += row[uint64(first + i)]


@_helper
def _over_points(values: Array, each: Array, spread: bool) -> None:
    """Likewise for a column for each site, or a single one."""
    n = values.shape[1] // each.shape[1]
    for c in range(len(each)):
        for s in range(each.shape[1]):
            part, total = values[c, s * n : (s + 1) * n], each[c, s] if spread else each.dtype.type(0)
            if spread:
                for i in range(n):
                    part[i] += total
            else:
                for i in range(n):
                    total += part[i]
                each[c, s] = total


@_kernel
def forward(flat: Array, layout: Any, x: Array, work: Any, out: Array) -> None:
    (tables, ladder, depths), (seen, sums, averages, hidden, pooled, spare) = layout, work
    (layers, count, sites), width, one, start = tables.shape, len(hidden), flat.dtype.type(1), np.intp(0)
    for layer in range(layers):
        below, a = hidden if layer else x, sums[layer]
        matrix, start = _matrix(flat, start, width, len(below) * count)
        pooling, start = _matrix(flat, start, width, len(below) * (sites > 1))
        offsets, start = _matrix(flat, start, width, 1 if layer else sites)
        if depths[layer, -1]:
            _climb(below, ladder, depths[layer], seen[layer], spare, _NO)
        else:
            _move(below, tables[layer], seen[layer], _NO)
        np.dot(matrix, seen[layer, : matrix.shape[1]], a)
        late = layer > 0 and sites > 1  # offsets that all sites share go in with the average
        if not late:
            _over_points(a, offsets, _YES)
        if sites > 1:
            average = averages[layer, : len(below)]
            _over_sites(below, average, _NO)
            for c in range(len(average)):
                for i in range(average.shape[1]):
                    average[c, i] /= sites
            np.dot(pooling, average, pooled[0])
            if late:
                _over_points(pooled[0], offsets, _YES)
            _over_sites(a, pooled[0], _YES)
        source, target = a.reshape(-1), hidden.reshape(-1)
        if layer and len(ladder):
            for i in range(len(source)):
                target[i] += source[i] / np.sqrt(one + source[i] * source[i])
        elif layer:
            for i in range(len(source)):
                target[i] += source[i] * (one + source[i] / np.sqrt(one + source[i] * source[i]))
        else:
            for i in range(len(source)):
                target[i] = source[i]
    last, start = _matrix(flat, start, len(out), width)
    np.dot(last, hidden, out)
    _over_points(out, _matrix(flat, start, len(out), sites)[0], _YES)


@_kernel
def backward(flat: Array, layout: Any, inputs: int, work: Any, above: Array, gradient: Array) -> None:
    """Fill in the gradient in ``flat``. The work arrays are used up."""
    (tables, ladder, depths), (seen, sums, averages, hidden, pooled, spare) = layout, work
    (layers, count, sites), width, one = tables.shape, len(hidden), flat.dtype.type(1)
    summed, shared, start = pooled[0], pooled[1], len(flat) - len(above) * (width + sites)
    in_last, stop = _matrix(gradient, start, len(above), width)
    np.dot(above, hidden.T, in_last)
    _over_points(above, _matrix(gradient, stop, len(above), sites)[0], _NO)
    np.dot(_matrix(flat, start, len(above), width)[0].T, above, hidden)
    for layer in range(layers - 1, -1, -1):
        below, in_a = width if layer else inputs, sums[layer] if layer else hidden
        start -= width * (below * (count + (sites > 1)) + (1 if layer else sites))
        in_matrix, middle = _matrix(gradient, start, width, below * count)
        in_pooling, stop = _matrix(gradient, middle, width, below * (sites > 1))
        a, slopes, near = in_a.reshape(-1), hidden.reshape(-1), seen[layer, : below * count]
        for i in range(len(a) if layer and len(ladder) else 0):
            root = one / np.sqrt(one + a[i] * a[i])
            a[i] = slopes[i] * root * root * root
        for i in range(len(a) if layer and not len(ladder) else 0):
            root = one / np.sqrt(one + a[i] * a[i])
            a[i] = slopes[i] * (one + a[i] * root * (one + root * root))
        np.dot(in_a, near.T, in_matrix)
        _over_points(in_a, _matrix(gradient, stop, width, 1 if layer else sites)[0], _NO)
        if sites > 1:
            _over_sites(in_a, summed, _NO)
            np.dot(summed, averages[layer, :below].T, in_pooling)
        if layer:
            np.dot(_matrix(flat, start, width, below * count)[0].T, in_a, near)
            if depths[layer, -1]:
                _climb(hidden, ladder, depths[layer], near, spare, _YES)
            else:
                _move(hidden, tables[layer], near, _YES)
        if layer and sites > 1:
            np.dot(_matrix(flat, middle, width, below)[0].T, summed, shared)
            for c in range(width):
                for i in range(shared.shape[1]):
                    shared[c, i] /= sites
            _over_sites(hidden, shared, _YES)
