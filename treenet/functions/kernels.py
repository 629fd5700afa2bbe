"""Compiled twins of `sampling.draw_levels` and of the sweep over Legendre bases. Importing this module imports numba.

They run the same steps on `LANES` samples at a time, so that the workspace stays in the cache, every product with a
core is one small BLAS call, and every other loop is SIMD code over the lanes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy import uint32, uint64  # unsigned indices spare the test for negative ones

from treenet.bases.families import Legendre
from treenet.functions.sampler.grids import RIPPLE_MASS, RIPPLE_PEAK, SECOND_DRAW
from treenet.functions.sampler.program import LEAF, MATRIX, RIGHT, VECTOR, Program
from treenet.inputs import Array
from treenet.network import TreeTensor
from treenet.runtime import kernel_decorator

LANES = 64
_TERMS = 4  # products that are summed in registers
_RUN = 8  # knots whose masses are summed in registers

_FAST = {"contract", "nnan", "nsz"}
_compiled = kernel_decorator(fastmath=_FAST)
# Parts allocate nothing and are called only by kernels. Without wrappers and reference counts they compile far sooner.
_part = register_jitable(fastmath=_FAST, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)


@_part
def _larger(a: Any, b: Any) -> Any:
    return a if a > b else b  # one instruction, unlike max


def _aligned(rows: int, like: Array) -> Array:
    """Rows that start on cache lines, so that no SIMD load straddles two."""
    flat = np.empty((rows + 1) * LANES, like.dtype)
    skip = -flat.ctypes.data % 64 // like.itemsize
    return flat[skip : skip + rows * LANES].reshape(rows, LANES)


@_part
def _times(matrix: Array, vector: Array, out: Array, row_stride: int, column_stride: int) -> None:
    """A matrix-vector product in each lane."""
    whole = len(vector) - len(vector) % _TERMS
    for a in range(len(out)):
        for lane in range(LANES):
            out[a, lane] = 0
        for b in range(0, whole, _TERMS):
            for lane in range(LANES):
                total = out[a, lane]
                for i in range(_TERMS):
                    total += (
                        matrix[uint64(a * row_stride + (b + i) * column_stride), lane] * vector[uint64(b + i), lane]
                    )
                out[a, lane] = total
        for b in range(whole, len(vector)):
            for lane in range(LANES):
                out[a, lane] += matrix[uint64(a * row_stride + b * column_stride), lane] * vector[uint64(b), lane]


@_part
def _rescale(rows: Array, scale: Array) -> None:
    tiny, one = np.finfo(rows.dtype).tiny, rows.dtype.type(1)
    for lane in range(LANES):
        scale[lane] = tiny
    for a in range(len(rows)):
        for lane in range(LANES):
            scale[lane] = _larger(scale[lane], abs(rows[a, lane]))
    for lane in range(LANES):
        scale[lane] = one / scale[lane]
    for a in range(len(rows)):
        for lane in range(LANES):
            rows[a, lane] *= scale[lane]


@_part
def _remove_ripples(heights: Array, masses: Array, limits: Any, negative: Array, depth: Array, peak: Array) -> None:
    """Zero each lane wherever it is no higher than its troughs are deep."""
    zero = heights.dtype.type(0)
    for lane in range(LANES):
        negative[lane], depth[lane], peak[lane] = zero, zero, zero
    for run in range(len(masses) // _RUN):
        for lane in range(LANES):
            below, deepest, highest = negative[lane], depth[lane], peak[lane]
            for i in range(_RUN):
                height = heights[run * _RUN + i, lane]
                below += masses[run * _RUN + i] * _larger(-height, zero)
                deepest, highest = _larger(deepest, -height), _larger(highest, height)
            negative[lane], depth[lane], peak[lane] = below, deepest, highest
    clipped = False
    for lane in range(LANES):
        clipped |= depth[lane] > zero
        depth[lane] = min(depth[lane], limits[0] * negative[lane], limits[1] * peak[lane])
    for i in range(len(masses) if clipped else 0):
        for lane in range(LANES):
            heights[i, lane] *= heights.dtype.type(heights[i, lane] > depth[lane])


@_part
def _find_hats(heights: Array, masses: Array, floors: Array, uniform: Array, ends: Array, hats: Array) -> None:
    """The hat in which the cumulative mass reaches ``uniform`` of the total: first its run of knots, then itself."""
    runs = len(masses) // _RUN
    total, target = ends[-1], ends[-2]
    for lane in range(LANES):
        total[lane] = 0
    for run in range(runs):
        for lane in range(LANES):
            value = ends[run, lane] = total[lane]
            for i in range(_RUN):
                value += masses[run * _RUN + i] * _larger(heights[run * _RUN + i, lane], floors[lane])
            total[lane] = value
    for lane in range(LANES):
        target[lane] = uniform[lane] * total[lane]
        hats[lane] = 0
    for run in range(1, runs):
        for lane in range(LANES):
            hats[lane] += uint32(ends[run, lane] < target[lane])
    for lane in range(LANES):
        value, first, passed = ends[hats[lane], lane], hats[lane] * _RUN, 0
        for i in range(_RUN - 1):
            value += masses[uint64(first + i)] * _larger(heights[uint64(first + i), lane], floors[lane])
            passed += value < target[lane]
        hats[lane] = first + passed


@_part
def _place(grid: Array, step: int, second_draw: float, hats: Array, levels: Array, shares: Array) -> None:
    """Draw each level within its hat ``hats[0]``. It lies ``shares`` of the way to the knot ``hats[1]``."""
    for lane in range(LANES):
        hats[0, lane] = min(hats[0, lane], len(grid) - 1)
        shares[lane] = grid[hats[0, lane], 1]
    for lane in range(LANES):
        second, left = levels[lane] * second_draw, shares[lane]
        second -= np.floor(second)
        leftward = second < left
        hats[1, lane] = hats[0, lane] + (-step if leftward else step)
        shares[lane] = 1 - np.sqrt((second if leftward else 1 - second) / (left if leftward else 1 - left))
    for lane in range(LANES):
        near = grid[hats[0, lane], 0]
        levels[lane] = near + shares[lane] * (grid[hats[1, lane], 0] - near)


@_part
def _write_legs(table: Array, heights: Array, floors: Array, low: Any, hats: Array, shares: Array, out: Array) -> None:
    """Interpolate the leg between two knots. The table's last row is the leg integrated out."""
    last, one = uint32(len(table) - 1), out.dtype.type(1)
    for lane in range(LANES):
        near, far, share = hats[0, lane], hats[1, lane], out.dtype.type(shares[lane])
        a, b = one - share, share
        if heights[near, lane] <= floors[lane]:
            near, a = last, a * low
        if heights[far, lane] <= floors[lane]:
            far, b = last, b * low
        for k in range(len(out)):
            out[k, lane] = a * table[near, k] + b * table[far, k]


@_part
def _load(inputs: Array, owners: Array, work: Array) -> None:
    consecutive = True
    for lane in range(LANES):
        consecutive &= owners[lane] == owners[0] + lane
    first = uint64(owners[0])
    for row in range(len(inputs)):
        if consecutive:
            for lane in range(LANES):
                work[row, lane] = inputs[row, first + uint64(lane)]
        else:
            for lane in range(LANES):
                work[row, lane] = inputs[row, uint64(owners[lane])]


@_compiled
def _draw(
    kinds: tuple[int, int, int, int],
    ripple_limits: tuple[float, float],
    second_draw: float,
    steps: Array,
    prelude: int,
    mass: int,
    floor: float,
    numbers: Array,
    leaves: Array,
    masses: Array,
    grids: Array,
    inputs: Array,
    owners: Array,
    levels: Array,
    space: tuple[Array, ...],
    signs: Array,
) -> None:
    """``levels``, ``owners`` and ``signs`` are padded to a whole number of lanes."""
    to_vector, to_matrix, on_right, at_leaf = kinds
    work, heights, ends, scratch, shares, hats = space
    tiny, low = np.finfo(inputs.dtype).tiny, inputs.dtype.type(floor)
    for start in range(0, len(owners), LANES):
        repeat = start > 0 and owners[start - LANES] == owners[start + LANES - 1]
        if not repeat:
            _load(inputs, owners[start : start + LANES], work)
        for i in range(prelude if repeat else 0, len(steps)):
            kind, first, size, source, length, operand = steps[i]
            vector, out = work[source : source + length], work[first : first + size]
            if kind == at_leaf:
                slot, offset, begin, knots, step = leaves[operand]
                padded = knots + -knots % _RUN
                table = numbers[offset : offset + (padded + 1) * size].reshape(padded + 1, size)
                np.dot(table, vector, heights[: padded + 1])
                for lane in range(LANES):
                    scratch[lane] = low * heights[padded, lane]
                for lane in range(LANES):
                    if scratch[lane] <= tiny:  # a lane with no mass draws from the measure
                        scratch[lane] = 1
                        for knot in range(padded):
                            heights[knot, lane] = 0
                drawn = levels[slot, start : start + LANES]
                _remove_ripples(heights, masses[begin : begin + padded], ripple_limits, ends[0], ends[1], ends[2])
                _find_hats(heights, masses[begin : begin + padded], scratch, drawn, ends, hats[0])
                _place(grids[begin : begin + knots], step, second_draw, hats, drawn, shares)
                _write_legs(table, heights, scratch, low, hats, shares, out)
            elif kind in (to_vector, to_matrix):
                np.dot(numbers[operand : operand + size * length].reshape(size, length), vector, out)
            else:
                _times(work[operand:], vector, out, length if kind == on_right else 1, 1 if kind == on_right else size)
            if kind != to_matrix:
                _rescale(out, scratch)
        for lane in range(LANES):
            signs[start + lane] = work[mass, lane]


def _in_runs(array: Array) -> Array:
    return np.concatenate([array, np.zeros((-len(array) % _RUN, *array.shape[1:]))])


def _packed(program: Program, dtype: Any) -> tuple[Any, ...]:
    """The program as a few flat arrays. Other files' constants come too, as numba's cache misses their changes."""
    arrays = [*program.constants, *(np.vstack([_in_runs(leaf.table), leaf.mean]) for leaf in program.leaves)]
    offsets = np.cumsum([0, *(array.size for array in arrays)])
    steps = np.array(program.steps, dtype=np.int64)
    products = np.isin(steps[:, 0], (VECTOR, MATRIX))
    steps[products, 5] = offsets[steps[products, 5]]
    grids = {id(leaf.grid): leaf.grid for leaf in program.leaves}
    begins = dict(zip(grids, np.cumsum([0, *(len(_in_runs(grid.levels)) for grid in grids.values())]), strict=False))
    leaves = [
        (leaf.slot, offset, begins[id(leaf.grid)], len(leaf.table), leaf.grid.step)
        for leaf, offset in zip(program.leaves, offsets[len(program.constants) : -1], strict=True)
    ]
    return (
        (VECTOR, MATRIX, RIGHT, LEAF),
        (RIPPLE_MASS, RIPPLE_PEAK),
        SECOND_DRAW,
        steps,
        program.prelude,
        program.mass,
        program.floor,
        np.concatenate([array.ravel() for array in arrays]).astype(dtype),
        np.array(leaves, dtype=np.int64),
        np.concatenate([_in_runs(grid.masses) for grid in grids.values()]).astype(dtype),
        np.concatenate([_in_runs(np.stack([grid.levels, grid.left], axis=1)) for grid in grids.values()]),
    )


def draw_levels(program: Program, inputs: Array, owners: Array, levels: Array) -> Array:
    """As `sampling.draw_levels`."""
    key, n = f"packed {inputs.dtype}", len(owners)
    if key not in program.cache:
        program.cache[key] = _packed(program, inputs.dtype)
    padded = np.pad(levels, ((0, 0), (0, -n % LANES))) if n % LANES else levels
    most, signs = max(len(leaf.table) for leaf in program.leaves) + _RUN, np.empty(padded.shape[1])
    work, heights, ends, scratch = (_aligned(rows, inputs) for rows in (program.height, most, most // _RUN + 2, 1))
    space = work, heights, ends, scratch[0], np.empty(LANES), np.empty((2, LANES), uint32)
    _draw(*program.cache[key], inputs, np.pad(owners, (0, -n % LANES), "edge"), padded, space, signs)
    if padded is not levels:
        levels[:] = padded[:, :n]
    return signs[:n]


@_part
def _legendre(x: Array, centre: float, stretch: float, steps: Array, out: Array) -> None:
    for lane in range(LANES):
        out[0, lane] = 1
    for k in range(len(out) - 1):
        previous, back, scale = max(k - 1, 0), steps[k], 1 / steps[k + 1]
        for lane in range(LANES):
            out[k + 1, lane] = ((x[lane] - centre) * stretch * out[k, lane] - back * out[previous, lane]) * scale


@_part
def _keep_in_range(rows: Array, largest: Array, logs: Array) -> None:
    for lane in range(LANES):
        largest[lane] = 0
    for a in range(len(rows)):
        for lane in range(LANES):
            largest[lane] = _larger(largest[lane], abs(rows[a, lane]))
    for lane in range(LANES):
        if largest[lane] > 2.0**16 or 0 < largest[lane] < 2.0**-16:
            logs[lane] += np.log(largest[lane])
            for a in range(len(rows)):
                rows[a, lane] /= largest[lane]


@_compiled
def _sweep(axes: Array, numbers: Array, maps: Array, steps: Array, columns: Array, work: Array, result: Array) -> None:
    """Each row of ``axes`` contracts one axis of a core. ``columns`` is padded to a whole number of lanes."""
    values, logs, largest = result[0], result[1], work[-1]
    for start in range(0, len(values), LANES):
        for i in range(len(axes)):
            column, source, length, offset, operand, first, size, last = axes[i]
            vector, out = work[source : source + length], work[first : first + size]
            if column >= 0:
                _legendre(columns[column, start : start + LANES], maps[column, 0], maps[column, 1], steps, vector)
            if offset >= 0:
                np.dot(numbers[offset : offset + size * length].reshape(size, length), vector, out)
            else:
                _times(work[operand:], vector, out, 1, size)
            if last:
                _keep_in_range(out, largest, logs[start : start + LANES])
        for lane in range(LANES):  # assigning a slice would take seconds to compile
            values[start + lane] = out[0, lane]


def _sweep_plan(tensor: TreeTensor, most: int) -> tuple[Array, int, Array]:
    """Workspace: a row of ones, a leg, two buffers for partial products, and the messages that wait for a parent."""
    widest = max(
        core.size // max(core.shape[: len(n.columns) + len(n.children)], default=1)
        for n, core in zip(tensor.tree.nodes, tensor.cores, strict=True)
    )
    buffers, height = (1 + most, 1 + most + widest), 1 + most + 2 * widest
    axes, matrices, offset = [], [], 0
    waiting: dict[int, int] = {}
    spare: dict[int, list[int]] = {}
    for node, core in zip(tensor.tree.nodes, tensor.cores, strict=True):
        sources = [(column, 1) for column in node.columns] + [(-1, waiting.pop(c.index)) for c in node.children]
        sources, rank = sources or [(-1, 0)], core.shape[-1] if node.parent is not None else 1
        core = core.reshape(*(core.shape[: len(node.columns) + len(node.children)] or (1,)), rank)
        order = sorted(range(len(sources)), key=lambda axis: -core.shape[axis])  # the longest goes to the BLAS call
        matrices.append(core.transpose(*order[1:], len(order), order[0]).ravel())
        if not spare.get(rank):
            spare[rank], height = [height], height + rank
        waiting[node.index], size = spare[rank].pop(), core.size
        for i, axis in enumerate(order):
            size, last = size // core.shape[axis], i == len(order) - 1
            out = waiting[node.index] if last else buffers[i % 2]
            axes.append((*sources[axis], core.shape[axis], -1 if i else offset, buffers[1 - i % 2], out, size, last))
        for (_, row), length in zip(sources, core.shape, strict=False):
            if row > 1:
                spare.setdefault(length, []).append(row)
        offset += core.size
    return np.array(axes, dtype=np.int64), height, np.concatenate(matrices, dtype=np.float64)


def legendre_sweep(tensor: TreeTensor, bases: Sequence[Legendre]) -> Callable[[Array], tuple[Array, Array]]:
    """A function from points ``(d, n)`` to what `sweep` gives for a real tensor and the bases' values there."""
    largest = max(bases, key=lambda basis: basis.size)
    (axes, height, numbers), steps = _sweep_plan(tensor, largest.size), np.array(largest.steps)
    maps = np.array([(low / 2 + high / 2, 2 / (high - low)) for low, high in (basis.domain for basis in bases)])

    def run(columns: Array) -> tuple[Array, Array]:
        n = columns.shape[1]
        padded = np.pad(columns, ((0, 0), (0, -n % LANES)), "edge") if n % LANES else columns
        work, result = _aligned(height + 1, numbers), np.zeros((2, padded.shape[1]))
        work[0] = 1
        _sweep(axes, numbers, maps, steps, padded, work, result)
        return result[0, :n], result[1, :n] + tensor.log_scale

    return run
