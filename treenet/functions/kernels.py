"""The compiled twin of `sampling.draw_levels`. Importing this module imports numba.

It runs the same steps on `LANES` samples at a time, so that the workspace stays in the cache, every product with a
core is one small BLAS call, and every other loop is SIMD code over the lanes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from treenet.functions.grids import SECOND_DRAW
from treenet.functions.program import LEAF, MATRIX, RIGHT, VECTOR, Program
from treenet.inputs import Array

LANES = 64
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nnan", "nsz"}}


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no writable directory for the cache
        return numba.njit(**_OPTIONS)(function)


@_compiled
def _times(matrix: Array, vector: Array, out: Array, row_stride: int, column_stride: int) -> None:
    """A matrix-vector product in each lane."""
    for a in range(len(out)):
        target = out[a]
        for lane in range(LANES):
            target[lane] = 0
        for b in range(len(vector)):
            entry, factor = matrix[a * row_stride + b * column_stride], vector[b]
            for lane in range(LANES):
                target[lane] += entry[lane] * factor[lane]


@_compiled
def _rescale(rows: Array, scale: Array) -> None:
    tiny, one = np.finfo(rows.dtype).tiny, rows.dtype.type(1)
    for lane in range(LANES):
        scale[lane] = tiny
    for a in range(len(rows)):
        for lane in range(LANES):
            scale[lane] = max(scale[lane], abs(rows[a, lane]))
    for lane in range(LANES):
        scale[lane] = one / scale[lane]
    for a in range(len(rows)):
        for lane in range(LANES):
            rows[a, lane] *= scale[lane]


@_compiled
def _find_hats(heights: Array, masses: Array, floors: Array, uniform: Array, sums: Array, hats: Array) -> None:
    """Accumulate the masses of the hats, and count in each lane those that end below the drawn share of the total."""
    knots = len(masses)
    for lane in range(LANES):
        sums[0, lane] = 0
    for i in range(knots):
        mass, row, before, after = masses[i], heights[i], sums[i], sums[i + 1]
        for lane in range(LANES):
            after[lane] = before[lane] + mass * max(row[lane], floors[lane])
    target = sums[0]
    for lane in range(LANES):
        target[lane] = uniform[lane] * sums[knots, lane]
        hats[lane] = 0
    for i in range(1, knots):
        row = sums[i]
        for lane in range(LANES):
            hats[lane] += row[lane] < target[lane]


@_compiled
def _place(
    grid: Array,
    step: int,
    table: Array,
    heights: Array,
    floors: Array,
    floor: float,
    hats: Array,
    levels: Array,
    out: Array,
) -> None:
    """Draw each level within its hat, and write the leg there. The table's last row is the leg integrated out."""
    knots = len(table) - 1
    for lane in range(LANES):
        near = hats[lane]
        second, left = levels[lane] * SECOND_DRAW, grid[near, 1]
        second -= np.floor(second)
        leftward = second < left
        far = near + step * (1 - 2 * leftward)
        share = 1 - np.sqrt((second if leftward else 1 - second) / (left if leftward else 1 - left))
        levels[lane] = grid[near, 0] + share * (grid[far, 0] - grid[near, 0])
        trust_near, trust_far = heights[near, lane] > floors[lane], heights[far, lane] > floors[lane]
        first, other = table[near if trust_near else knots], table[far if trust_far else knots]
        a = out.dtype.type((1 - share) * (1.0 if trust_near else floor))
        b = out.dtype.type(share * (1.0 if trust_far else floor))
        for k in range(len(out)):
            out[k, lane] = a * first[k] + b * other[k]


@_compiled
def _draw(
    steps: Array,
    prelude: int,
    mass: int,
    height: int,
    floor: float,
    numbers: Array,
    leaves: Array,
    masses: Array,
    grids: Array,
    inputs: Array,
    owners: Array,
    levels: Array,
) -> Array:
    """``levels`` and ``owners`` are padded to a whole number of lanes."""
    work = np.empty((height, LANES), inputs.dtype)
    most = leaves[:, 3].max() + 1
    heights, sums = np.empty((most, LANES), inputs.dtype), np.empty((most, LANES), inputs.dtype)
    scratch, hats, signs = np.empty(LANES, inputs.dtype), np.empty(LANES, np.int32), np.empty(len(owners))
    tiny, low = np.finfo(inputs.dtype).tiny, inputs.dtype.type(floor)
    for start in range(0, len(owners), LANES):
        repeat = start > 0 and owners[start - LANES] == owners[start + LANES - 1]
        if not repeat:
            for row in range(len(inputs)):
                for lane in range(LANES):
                    work[row, lane] = inputs[row, owners[start + lane]]
        for i in range(prelude if repeat else 0, len(steps)):
            kind, first, size, source, length, operand = steps[i]
            vector, out = work[source : source + length], work[first : first + size]
            if kind == LEAF:
                slot, offset, begin, knots, step = leaves[operand]
                table = numbers[offset : offset + (knots + 1) * size].reshape(knots + 1, size)
                np.dot(table, vector, heights[: knots + 1])
                if heights[knots].min() * low <= tiny:  # a lane with no mass draws from the measure
                    for lane in range(LANES):
                        if heights[knots, lane] * low <= tiny:
                            heights[:knots, lane], heights[knots, lane] = 0, 1
                for lane in range(LANES):
                    scratch[lane] = low * heights[knots, lane]
                drawn = levels[slot, start : start + LANES]
                _find_hats(heights, masses[begin : begin + knots], scratch, drawn, sums, hats)
                _place(grids[begin:], step, table, heights, scratch, floor, hats, drawn, out)
            elif kind in (VECTOR, MATRIX):
                np.dot(numbers[operand : operand + size * length].reshape(size, length), vector, out)
            else:
                _times(work[operand:], vector, out, length if kind == RIGHT else 1, 1 if kind == RIGHT else size)
            if kind != MATRIX:
                _rescale(out, scratch)
        for lane in range(LANES):
            signs[start + lane] = work[mass, lane]
    return signs


def _packed(program: Program, dtype: Any) -> tuple[Any, ...]:
    """The program as a few flat arrays."""
    arrays = [*program.constants, *(np.vstack([leaf.table, leaf.mean]) for leaf in program.leaves)]
    offsets = np.cumsum([0, *(array.size for array in arrays)])
    steps = np.array(program.steps, dtype=np.int64)
    products = np.isin(steps[:, 0], (VECTOR, MATRIX))
    steps[products, 5] = offsets[steps[products, 5]]
    grids = {id(leaf.grid): leaf.grid for leaf in program.leaves}
    begins = dict(zip(grids, np.cumsum([0, *(len(grid.levels) for grid in grids.values())]), strict=False))
    leaves = [
        (leaf.slot, offset, begins[id(leaf.grid)], len(leaf.table), leaf.grid.step)
        for leaf, offset in zip(program.leaves, offsets[len(program.constants) : -1], strict=True)
    ]
    return (
        steps,
        program.prelude,
        program.mass,
        program.height,
        program.floor,
        np.concatenate([array.ravel() for array in arrays]).astype(dtype),
        np.array(leaves, dtype=np.int64),
        np.concatenate([grid.masses for grid in grids.values()]).astype(dtype),
        np.concatenate([np.stack([grid.levels, grid.left], axis=1) for grid in grids.values()]),
    )


def draw_levels(program: Program, inputs: Array, owners: Array, levels: Array) -> Array:
    """As `sampling.draw_levels`."""
    key, n = f"packed {inputs.dtype}", len(owners)
    if key not in program.cache:
        program.cache[key] = _packed(program, inputs.dtype)
    padded = np.pad(levels, ((0, 0), (0, -n % LANES))) if n % LANES else levels
    signs = _draw(*program.cache[key], inputs, np.pad(owners, (0, -n % LANES), "edge"), padded)
    if padded is not levels:
        levels[:] = padded[:, :n]
    return signs[:n]
