"""The compiled inner loops of the simulator. Importing this module imports numba.

They share one file because numba's cache notices changes only to the file of the function that it holds.

Normal draws come from `LANES` xoshiro128++ generators (Blackman and Vigna) that run side by side, through a
Box-Muller transform with no branch and no library call, so that every loop over lanes becomes SIMD code.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import float32, int32, uint32, uint64

from treenet.inputs import Array
from treenet.runtime import kernel_decorator

LANES = 64
BATCH = 2 * LANES  # each lane yields a pair of normal draws
CHUNK = 8 * BATCH  # draws are made and used in pieces that stay in the first-level cache

# Fused multiply-add is the only liberty taken: NaN and infinity must survive, to report a blow-up.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}}
_SQRT_HALF_BITS = int(float32(math.sqrt(0.5)).view(int32))
_LOG = tuple(float32(-4 / k) for k in (1, 3, 5, 7, 9))
_SIN = tuple(float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(6))
_COS = tuple(float32((-1) ** k / math.factorial(2 * k)) for k in range(7))


_kernel = kernel_decorator(**_OPTIONS)
_helper = kernel_decorator(forceinline=True, **_OPTIONS)


def new_streams(seed: np.random.SeedSequence, groups: int) -> Array:
    """Generator states ``(groups, 4 * LANES)``: word ``w`` of lane ``i`` is at ``w * LANES + i``."""
    return np.random.default_rng(seed).integers(1, 2**32, size=(groups, 4 * LANES), dtype=uint32)


@_helper
def _xoshiro(a: Any, b: Any, c: Any, d: Any) -> Any:
    """32 random bits and the next state. The casts undo numba's widening to 64 bits, which would halve the speed."""
    total = uint32(a + d)
    bits = uint32(uint32(uint32(total << uint32(7)) | uint32(total >> uint32(25))) + a)
    c, d = uint32(c ^ a), uint32(d ^ b)
    turned = uint32(uint32(d << uint32(11)) | uint32(d >> uint32(21)))
    return bits, uint32(a ^ d), uint32(b ^ c), uint32(c ^ uint32(b << uint32(9))), turned


@_helper
def _box_muller(first: Any, second: Any) -> Any:
    """Two independent standard normals from two 32-bit words. The largest possible value is 6.66."""
    # u = m * 2^e is uniform in (0, 1], with m within a factor sqrt(2) of 1; log m = 2 atanh((m - 1) / (m + 1)).
    u = (float32(int32(first >> uint32(1))) + float32(0.5)) * float32(2.0**-31)
    shifted = int32(float32(u).view(int32) - _SQRT_HALF_BITS)
    m = int32((shifted & 0x7FFFFF) + _SQRT_HALF_BITS).view(float32)
    s = (m - float32(1)) / (m + float32(1))
    q = s * s
    series = s * (_LOG[0] + q * (_LOG[1] + q * (_LOG[2] + q * (_LOG[3] + q * _LOG[4]))))
    radius = np.sqrt(series + float32(int32(shifted >> 23)) * float32(-2 * math.log(2)))
    # The angle covers half of the circle, where short series suffice; the radius's spare bit picks the half.
    radius = uint32(float32(radius).view(uint32) ^ uint32(first << uint32(31))).view(float32)
    angle = float32(int32(second)) * float32(math.pi * 2.0**-32)
    q = angle * angle
    sin = angle * (_SIN[0] + q * (_SIN[1] + q * (_SIN[2] + q * (_SIN[3] + q * (_SIN[4] + q * _SIN[5])))))
    cos = _COS[0] + q * (_COS[1] + q * (_COS[2] + q * (_COS[3] + q * (_COS[4] + q * (_COS[5] + q * _COS[6])))))
    return radius * cos, radius * sin


@_kernel
def fill_normals(streams: Array, out: Array, count: int) -> None:
    """Write ``count`` standard normals, rounded up to a multiple of `BATCH`, to the flat float32 array ``out``."""
    for batch in range((count + BATCH - 1) // BATCH):
        for lane in range(LANES):
            a, b, c, d = streams[lane], streams[LANES + lane], streams[2 * LANES + lane], streams[3 * LANES + lane]
            first, a, b, c, d = _xoshiro(a, b, c, d)
            second, a, b, c, d = _xoshiro(a, b, c, d)
            streams[lane], streams[LANES + lane], streams[2 * LANES + lane], streams[3 * LANES + lane] = a, b, c, d
            at = batch * BATCH + lane
            out[uint64(at)], out[uint64(at + LANES)] = _box_muller(first, second)


@_kernel
def lattice_steps(
    x: Array, streams: Array, neighbours: Array, couplings: tuple[Any, ...], rates: Array, count: int
) -> None:
    """``count`` Ginzburg-Landau steps of `LANES` paths, in place.

    ``x`` is flat, with site ``s`` of path ``i`` at ``s * LANES + i`` and a last site that stays zero. The increment is
    ``sum of couplings * (left + right - 2 x) + well * x (1 - x^2) + scale * noise``; ``rates`` is ``(well, scale)``.
    The differences come before the products, or rounding a large coupling to float32 would bias a shallow well.
    Indices are unsigned, which spares the test for negative ones that would keep the loop from vectorising.
    """
    well, scale = rates[0], rates[1]
    sites = len(neighbours)
    noise = np.empty(CHUNK, float32)
    old, new = x, np.empty_like(x)
    for i in range(sites * LANES, len(x)):
        new[i] = 0
    for _ in range(count):
        for first in range(0, sites, CHUNK // LANES):
            width = min(CHUNK // LANES, sites - first)
            fill_normals(streams, noise, width * LANES)
            for k in range(width):
                site, last = first + k, 2 * len(couplings) - 2
                # The number of axes is known at compile time, so the tests on it below cost nothing.
                a, b = neighbours[site, 0] * LANES, neighbours[site, 1] * LANES
                c, d = neighbours[site, min(2, last)] * LANES, neighbours[site, min(2, last) + 1] * LANES
                e, f = neighbours[site, last] * LANES, neighbours[site, last + 1] * LANES
                for lane in range(LANES):
                    value = old[uint64(site * LANES + lane)]
                    twice = value + value
                    change = scale * noise[uint64(k * LANES + lane)] + well * (value - value * value * value)
                    change += couplings[0] * (old[uint64(a + lane)] + old[uint64(b + lane)] - twice)
                    if len(couplings) > 1:
                        change += couplings[last // 2] * (old[uint64(e + lane)] + old[uint64(f + lane)] - twice)
                    if len(couplings) > 2:
                        change += couplings[min(1, last)] * (old[uint64(c + lane)] + old[uint64(d + lane)] - twice)
                    new[uint64(site * LANES + lane)] = value + change
        old, new = new, old
    if count % 2:
        for i in range(sites * LANES):
            x[uint64(i)] = old[uint64(i)]


@_kernel
def diagonal_step(x: Array, copy: Array, drift: Array, dt: float, sigma: Array, root_dt: float, streams: Array) -> bool:
    """``x += dt * drift + root_dt * sigma * noise`` on flat arrays, and ``copy[:] = x``. Is the result finite?

    ``sigma`` has one entry, or one for each of ``x``.
    """
    noise = np.empty(CHUNK, float32)
    finite = True
    for first in range(0, len(x), CHUNK):
        width = min(CHUNK, len(x) - first)
        fill_normals(streams, noise, width)
        shared = root_dt * sigma[0]
        for k in range(width):
            i = uint64(first + k)
            scale = shared if len(sigma) == 1 else root_dt * sigma[i]
            value = x[i] + (dt * drift[i] + scale * noise[uint64(k)])
            x[i] = copy[i] = value
            finite &= abs(value) < np.inf
    return finite
