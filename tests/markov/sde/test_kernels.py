"""The compiled normal generator: its bits, its transform, and its law and independence as paths see it."""

import numpy as np
import pytest
from scipy import stats

from treenet import markov

kernels = pytest.importorskip("treenet.markov.sde.kernels")


def normals(count, seed=0, streams=None):
    out = np.empty(count, np.float32)
    streams = kernels.new_streams(np.random.SeedSequence(seed), 1)[0] if streams is None else streams
    kernels.fill_normals(streams, out, count)
    return out.astype(float)


def xoshiro128pp(s):
    """The generator by its definition, in Python integers."""

    def rotate(x, k):
        return (x << k | x >> 32 - k) % 2**32

    while True:
        yield (rotate((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32
        shifted = (s[1] << 9) % 2**32
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 11)


def box_muller(first, second):
    radius = (-1) ** (first % 2) * np.sqrt(-2 * np.log((first // 2 + 0.5) / 2**31))
    angle = np.pi * ((second + 2**31) % 2**32 - 2**31) / 2**32
    return radius * np.cos(angle), radius * np.sin(angle)


def test_draws_are_box_muller_of_xoshiro():
    streams = kernels.new_streams(np.random.SeedSequence(5), 1)[0]
    lanes = [xoshiro128pp(state) for state in streams.reshape(4, -1).T.tolist()]
    expected = np.array([[box_muller(next(lane), next(lane)) for lane in lanes] for _ in range(100)])
    error = np.abs(normals(expected.size, streams=streams) - expected.transpose(0, 2, 1).ravel())
    assert error.max() < 2e-5
    assert error.mean() < 2e-7


@pytest.mark.parametrize(("bits", "radius"), [(0, np.sqrt(64 * np.log(2))), (2**32 - 1, 0.0)])
def test_the_extreme_words_give_finite_draws(bits, radius):
    streams = np.repeat(np.array([bits, 1, 1, -bits % 2**32], np.uint32), kernels.LANES)  # the first output is `bits`
    pair = normals(kernels.BATCH, streams=streams)[:: kernels.LANES]
    assert np.hypot(*pair) == pytest.approx(radius, abs=1e-4)


def test_moments():
    z = normals(2**22)
    power = np.ones_like(z)
    for k in range(1, 9):
        power *= z
        error = np.sqrt((stats.norm.moment(2 * k) - stats.norm.moment(k) ** 2) / len(z))
        assert abs(power.mean() - stats.norm.moment(k)) < 4 * error, k


def test_distribution():
    counts = np.bincount((stats.norm.cdf(normals(2**20, seed=1)) * 512).astype(int), minlength=512)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_both_tails():
    streams, levels = kernels.new_streams(np.random.SeedSequence(2), 1)[0], np.array([3.5, 4.0, 4.5, 5.0])
    chunks = (normals(2**18, streams=streams) for _ in range(256))
    far = np.concatenate([z[np.abs(z) > 3.5] for z in chunks])
    expected = 2**26 * stats.norm.sf(levels)
    for sign in (1, -1):
        counts = (sign * far[:, None] > levels).sum(axis=0)
        assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected))


@pytest.fixture(params=["lattice", "general"], scope="module")
def increments(request):
    """The noise that each kernel gave to ``(steps, paths, sites)``, recovered from the paths. It spans 3 blocks."""
    dt, d = 1e-3, 45
    lattice = markov.GinzburgLandau((d,), lam=0.02, beta=0.5)
    sde = lattice if request.param == "lattice" else markov.SDE(lattice.drift, 2.0, d)
    x = markov.simulate(sde, np.zeros((1600, d)), dt=dt, times=dt * np.arange(25), seed=3)
    return (np.diff(x, axis=0) - dt * sde.drift(x[:-1], 0.0)) / (2 * np.sqrt(dt))


def test_increments_are_standard_normal(increments):
    assert stats.kstest(increments.ravel()[::7], "norm").pvalue > 1e-3
    assert increments.var() == pytest.approx(1, abs=4 * np.sqrt(2 / increments.size))


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["steps", "paths", "sites"])
@pytest.mark.parametrize("power", [1, 2])
def test_increments_are_independent(increments, axis, power):
    series = np.moveaxis(increments**power, axis, 0).reshape(increments.shape[axis], -1)
    scores = np.corrcoef(series) * np.sqrt(series.shape[1])
    pairs = scores[np.triu_indices(len(series), 1)]
    assert np.abs(pairs).max() < 7
    assert pairs.var() == pytest.approx(1, abs=4 * np.sqrt(2 / len(pairs)))
    for lag in (1, 2, 8, 16):
        band = np.diagonal(scores, lag)
        assert abs(band.mean()) < 4 / np.sqrt(len(band))
