"""The compiled twin of `Perceptron.run`. This module imports numba.

``tables`` holds the stencils. The work arrays have a row for each channel, which runs through the sites and, within a
site, through the points: ``seen`` has every layer's gathered inputs, ``sums`` its linear function, and ``averages``
its inputs' means over the sites.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64  # unsigned indices spare the test for negative ones

from treenet.inputs import Array
from treenet.runtime import kernel_decorator

_kernel = kernel_decorator(fastmath={"contract", "arcp", "reassoc", "nsz", "afn"})


@_kernel
def _matrix(flat: Array, start: int, rows: int, columns: int) -> Any:
    return flat[start : start + rows * columns].reshape((rows, columns)), start + rows * columns


@_kernel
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


@_kernel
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


@_kernel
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
def forward(
    flat: Array, tables: Array, x: Array, seen: Array, sums: Array, averages: Array, hidden: Array, out: Array
) -> None:
    (layers, count, sites), width, one, start = tables.shape, len(hidden), flat.dtype.type(1), 0
    for layer in range(layers):
        below, a = hidden if layer else x, sums[layer]
        matrix, start = _matrix(flat, start, width, len(below) * count)
        pooling, start = _matrix(flat, start, width, len(below) * (count > 1))
        offsets, start = _matrix(flat, start, width, 1 if layer else sites)
        _move(below, tables[layer], seen[layer], False)
        np.dot(matrix, seen[layer, : matrix.shape[1]], a)
        _over_points(a, offsets, True)
        if count > 1:
            average = averages[layer, : len(below)]
            _over_sites(below, average, False)
            for c in range(len(average)):
                for i in range(average.shape[1]):
                    average[c, i] /= sites
            _over_sites(a, np.dot(pooling, average), True)
        source, target = a.reshape(-1), hidden.reshape(-1)
        if layer:
            for i in range(len(source)):
                target[i] += source[i] * (one + source[i] / np.sqrt(one + source[i] * source[i]))
        else:
            for i in range(len(source)):
                target[i] = source[i]
    last, start = _matrix(flat, start, len(out), width)
    np.dot(last, hidden, out)
    _over_points(out, _matrix(flat, start, len(out), sites)[0], True)


@_kernel
def backward(
    flat: Array, tables: Array, inputs: int, seen: Array, sums: Array, averages: Array, hidden: Array, above: Array
) -> Array:
    """The gradient in ``flat``. The work arrays are used up."""
    (layers, count, sites), width, one = tables.shape, len(hidden), flat.dtype.type(1)
    gradient, start = np.empty_like(flat), len(flat) - len(above) * (width + sites)
    in_last, stop = _matrix(gradient, start, len(above), width)
    np.dot(above, hidden.T, in_last)
    _over_points(above, _matrix(gradient, stop, len(above), sites)[0], False)
    np.dot(_matrix(flat, start, len(above), width)[0].T, above, hidden)
    summed = np.empty((width, averages.shape[2]), flat.dtype)
    for layer in range(layers - 1, -1, -1):
        below, in_a = width if layer else inputs, sums[layer] if layer else hidden
        start -= width * (below * (count + (count > 1)) + (1 if layer else sites))
        in_matrix, middle = _matrix(gradient, start, width, below * count)
        in_pooling, stop = _matrix(gradient, middle, width, below * (count > 1))
        a, slopes, near = in_a.reshape(-1), hidden.reshape(-1), seen[layer, : below * count]
        for i in range(len(a) if layer else 0):
            root = one / np.sqrt(one + a[i] * a[i])
            a[i] = slopes[i] * (one + a[i] * root * (one + root * root))
        np.dot(in_a, near.T, in_matrix)
        _over_points(in_a, _matrix(gradient, stop, width, 1 if layer else sites)[0], False)
        if count > 1:
            _over_sites(in_a, summed, False)
            np.dot(summed, averages[layer, :below].T, in_pooling)
        if layer:
            np.dot(_matrix(flat, start, width, below * count)[0].T, in_a, near)
            _move(hidden, tables[layer], near, True)
        if layer and count > 1:
            shared = np.dot(_matrix(flat, middle, width, below)[0].T, summed)
            for c in range(width):
                for i in range(shared.shape[1]):
                    shared[c, i] /= sites
            _over_sites(hidden, shared, True)
    return gradient
