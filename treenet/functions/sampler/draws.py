"""Draw from a density's program, and score points under it.

At a leaf, the conditional density is evaluated at the knots of its grid, made positive, and interpolated linearly:

    conditional where it exceeds the depth of its deepest trough, and the floor elsewhere

Clipping alone would keep the positive ripples of a truncated or noisy series and drop the negative ones, which can
double a variance. The troughs show how high the ripples are. So that a trough in a far tail cannot wipe out real
mass, that level is limited by the negative mass and by the peak.

Where the floor applies, the expansion has nothing to say about what that value implies, so later variables are
conditioned as if this one had been integrated out. Their conditionals therefore keep a positive mass.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from treenet.errors import warn
from treenet.functions.batches import compiled_kernels, transposed
from treenet.functions.sampler.grids import RIPPLE_MASS, RIPPLE_PEAK, SECOND_DRAW
from treenet.functions.sampler.program import LEAF, LEFT, MATRIX, RIGHT, Leaf, Program
from treenet.inputs import Array, Seed, as_seed, child_seed
from treenet.runtime import single_threaded, thread_map

_COMPILE_FROM = 300_000  # about the number of draws of one variable for which numba is worth loading
_RUN = 16  # knots that the search takes at once

# Picks, for each sample, the two knots around its value and the share of the second, from the masses of the hats.
Choose = Callable[[Leaf, Array], tuple[Array, Array, Array]]


def _run(program: Program, inputs: Array, choose: Choose, logs: Array | None = None) -> Array:
    """Run all steps on ``inputs``, add the log density of the levels to ``logs``, and return the mass's sign."""
    dtype = inputs.dtype
    work = np.empty((program.height, inputs.shape[1]), dtype)
    work[: len(inputs)] = inputs
    tiny = np.finfo(dtype).tiny
    for kind, first, size, start, length, operand in program.steps:
        vector, out = work[start : start + length], work[first : first + size]
        if kind == LEAF:
            _leaf(program.leaves[operand], program.floor, vector, out, choose, logs)
            continue
        if kind == RIGHT:
            np.einsum("abn,bn->an", work[operand : operand + size * length].reshape(size, length, -1), vector, out=out)
        elif kind == LEFT:
            np.einsum("ban,bn->an", work[operand : operand + size * length].reshape(length, size, -1), vector, out=out)
        else:
            np.matmul(program.constants[operand].astype(dtype, copy=False), vector, out=out)
        if kind != MATRIX:
            out *= 1 / np.abs(out).max(axis=0, initial=tiny)
    return work[program.mass].copy()


def _leaf(leaf: Leaf, floor: float, down: Array, drawn: Array, choose: Choose, logs: Array | None) -> None:
    table, mean, masses = (array.astype(down.dtype, copy=False) for array in (leaf.table, leaf.mean, leaf.grid.masses))
    mass = mean @ down
    heights = table @ (down / np.where(mass * floor > np.finfo(down.dtype).tiny, mass, np.inf))
    if heights.min() < 0:
        depth = np.minimum(-heights.min(axis=0), -RIPPLE_MASS * (masses @ np.minimum(heights, 0)))
        heights *= heights > np.minimum(depth, RIPPLE_PEAK * heights.max(axis=0))
    np.maximum(heights, floor, out=heights)
    near, far, share = choose(leaf, heights)
    lanes, total = np.arange(len(mass)), 0
    drawn[:] = 0
    for knots, weight in ((near, 1 - share), (far, share)):
        height = heights[knots, lanes]
        weight, trusted = weight.astype(down.dtype), height > floor
        drawn += table.T.take(knots, axis=1) * (weight * trusted)
        if not trusted.all():
            drawn += mean[:, None] * (floor * weight * ~trusted)
        total = total + weight * height
    drawn *= 1 / np.abs(drawn).max(axis=0, initial=np.finfo(down.dtype).tiny)
    if logs is not None:
        logs += np.log(total / (masses @ heights))


def log_density(program: Program, columns: Array) -> Array:
    """The log density of `draw` at points ``(d, n)``."""
    logs, levels = np.zeros(columns.shape[1]), np.empty_like(columns)
    for j, basis in enumerate(program.free):
        with np.errstate(over="ignore"):
            logs += basis.measure.log_weight(columns[j])
            levels[j] = basis.measure.cdf(columns[j])

    def locate(leaf: Leaf, heights: Array) -> tuple[Array, Array, Array]:
        knots, level = leaf.grid.levels, levels[leaf.slot]
        if not leaf.grid.step:
            atom = knots[:-1].searchsorted(level)
            return atom, atom, np.zeros(len(level))
        cell = knots[1:-1].searchsorted(level, "right")
        return cell, cell + 1, (level - knots[cell]) / (knots[cell + 1] - knots[cell])

    if len(logs):
        _run(program, np.ones((1, len(logs))), locate, logs)
    return logs


def _search(masses: Array, heights: Array, uniform: Array) -> Array:
    """The hat in which the cumulative mass reaches ``uniform`` of the total: first its run of knots, then itself."""
    lanes, knots = np.arange(len(uniform)), np.arange(len(masses))
    runs = -(-len(masses) // _RUN)
    ends = ((knots < _RUN * np.arange(runs + 1)[:, None]) * masses).astype(heights.dtype) @ heights
    target = (uniform * ends[-1]).astype(heights.dtype)
    run = (ends[1:-1] < target).sum(axis=0)
    members = np.minimum(run * _RUN + np.arange(_RUN - 1)[:, None], len(masses) - 1)
    within = heights.take(members * len(lanes) + lanes) * masses.astype(heights.dtype).take(members)
    passed = (np.tri(_RUN - 1, dtype=heights.dtype) @ within < target - ends[run, lanes]).sum(axis=0)
    return np.minimum(run * _RUN + passed, len(masses) - 1)


def draw_levels(program: Program, inputs: Array, owners: Array, levels: Array) -> Array:
    """Replace the uniform numbers ``levels`` ``(free, n)`` with draws, and return each sample's sign of the mass.

    Sample ``i`` is conditioned on column ``owners[i]`` of ``inputs``.
    """

    def choose(levels: Array, leaf: Leaf, heights: Array) -> tuple[Array, Array, Array]:
        grid, uniform = leaf.grid, levels[leaf.slot]
        near = _search(grid.masses, heights, uniform)
        second, left = uniform * SECOND_DRAW, grid.left[near]
        second -= np.floor(second)
        leftward = second < left
        far = near + np.where(leftward, -grid.step, grid.step)
        share = 1 - np.sqrt(np.where(leftward, second, 1 - second) / np.where(leftward, left, 1 - left))
        levels[leaf.slot] = grid.levels[near] + share * (grid.levels[far] - grid.levels[near])
        return near, far, share

    parts = [slice(start, start + program.lanes) for start in range(0, len(owners), program.lanes)]
    return np.concatenate([_run(program, inputs[:, owners[p]], partial(choose, levels[:, p])) for p in parts])


def _inputs(program: Program, columns: Array, dtype: Any) -> Array:
    """A row of ones, and then the legs of the given variables at ``columns`` ``(k, m)``."""
    m = columns.shape[1]
    inputs = np.empty((1 + sum(len(matrix) for _, matrix in program.given), m), dtype)
    inputs[0], row, together = 1, 1, max(8192 // m, 1)
    alike = [(basis, len(matrix), j // together) for j, (basis, matrix) in enumerate(program.given)]
    for (basis, rank, _), members in groupby(range(len(columns)), alike.__getitem__):
        group = list(members)
        low, high = basis.domain
        # Single precision would blur a narrow domain far from zero, and miss an atom.
        safe = 1e-20 < max(-low, high) <= min(4 * (high - low), 1e20)
        narrow = dtype if safe and not basis.periodic and not len(basis.measure.atoms) else np.float64
        rows = basis.rows(columns[group].astype(narrow).ravel()).reshape(basis.size, len(group), m)
        legs = np.array([program.given[j][1] for j in group], narrow) @ rows.swapaxes(0, 1)
        scale = 1 / np.abs(legs).max(axis=1, keepdims=True, initial=np.finfo(narrow).tiny)
        np.multiply(legs, scale, out=inputs[row : row + len(group) * rank].reshape(legs.shape))
        row += len(group) * rank
    return inputs


def _precision(program: Program) -> Any:
    """Single precision, unless a trial shows that this tensor's contraction cancels too much for it."""
    if "dtype" not in program.cache:
        rng, lanes = np.random.default_rng(0), np.arange(32)
        given = np.array([basis.measure.quantile(rng.random(32)) for basis, _ in program.given]).reshape(-1, 32)
        inputs, double = _inputs(program, given, np.float64), rng.random((len(program.free), 32))
        single = double.copy()
        signs = draw_levels(program, inputs, lanes, double)
        same = (signs > 0) == (draw_levels(program, inputs.astype(np.float32), lanes, single) > 0)
        same &= (single == double).all(axis=0)  # levels differ only if another hat was chosen
        program.cache["dtype"] = np.float32 if same.mean() >= 0.8 else np.float64
    return program.cache["dtype"]


def draw(program: Program, values: Array, n: int, seed: Seed) -> Array:
    """``n`` draws of the free variables for each row of the given ``values``: ``(m, n, free)``."""
    root, count, width = as_seed(seed), len(values) * n, len(program.free)
    result = np.empty((count, width))
    large = width * (count + 2000) >= _COMPILE_FROM
    method = compiled_kernels().draw_levels if large and compiled_kernels() else draw_levels
    with single_threaded():
        dtype = _precision(program) if large else np.float64

    def block(start: int) -> int:
        owners = np.arange(start, min(start + program.block, count)) // n
        levels = np.random.default_rng(child_seed(root, start)).random((width, len(owners)))
        with single_threaded():
            inputs = _inputs(program, transposed(values[owners[0] : owners[-1] + 1]), dtype)
            unknown = ~(method(program, inputs, owners - owners[0], levels) > 0)
        for j, basis in enumerate(program.free):
            levels[j] = basis.measure.quantile(levels[j])
        out = result[start : start + len(owners)]
        for j in range(0, width, 16):  # in strips, which stay in the cache
            out[:, j : j + 16] = levels[j : j + 16].T
        out[unknown] = np.nan
        return int(unknown.sum())

    unknown = sum(thread_map(block, range(0, count, program.block)))
    if unknown:
        message = f"the expansion has no positive mass at {unknown // n} of {len(values)} rows; their draws are NaN"
        warn(message)
    return result.reshape(len(values), n, width)
