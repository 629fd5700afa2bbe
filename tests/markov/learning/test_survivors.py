"""Operators with a rate or a region, against closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

import treenet as tn
from treenet import markov
from treenet.errors import AccuracyWarning, DomainError

pytestmark = pytest.mark.filterwarnings("error::treenet.errors.AccuracyWarning")

BROWNIAN = markov.SDE(lambda x, t: 0 * x, 1.0, 2)
X = np.random.default_rng(0).uniform(-1, 1, (200, 2))
FIRST = tn.Additive({0: lambda y: y})


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def above(x):
    return (x[:, 0] + x[:, 1]) / 2**0.5


def tilt(x, t):
    return 2 * x[:, 0]


def learn(n=12_000, **options):
    return markov.learn_operator(BROWNIAN, (-1, 1), 0.25, 0.025, n, **{"method": "shifted"} | options)


@pytest.fixture(scope="module")
def absorbed():
    return learn(80_000, inside=above)


@pytest.fixture(scope="module")
def discounted():
    return learn(rate=tilt)


def test_survival_above_a_plane_is_that_of_the_reflection_principle(absorbed):
    depth = np.maximum(above(X), 0)
    assert rms(absorbed.survival(X) - (2 * norm.cdf(depth / 0.5) - 1)) < 0.015
    assert not absorbed.survival(X[depth == 0]).any()
    # The depth is a martingale, and is 0 on the paths that have left.
    assert rms(absorbed.backward(tn.Additive(lambda y: y / 2**0.5))(X) - depth) < 0.02


def test_a_linear_rate_tilts_brownian_motion(discounted):
    survival = np.exp(-0.5 * X[:, 0] + 4 * 0.25**3 / 6)
    assert rms(discounted.survival(X) / survival - 1) < 0.01
    np.testing.assert_allclose(discounted.mean(X), X - [0.25**2, 0], atol=0.03)
    np.testing.assert_allclose(discounted.backward(FIRST)(X), survival * (X[:, 0] - 0.25**2), atol=0.04)
    assert discounted.quality.error < 0.04


def test_a_constant_rate_only_scales():
    np.testing.assert_allclose(learn(2000, rate=2.0).backward(FIRST)(X), np.exp(-0.5) * X[:, 0], atol=1e-3)


@pytest.mark.parametrize("name", ["absorbed", "discounted"])
def test_gradients_draws_forward_solutions_and_files_agree(name, request, tmp_path):
    op, f, x = request.getfixturevalue(name), tn.Separable(np.cos), X[np.abs(above(X)) > 0.05][:20]
    u, sampled = op.backward(f), op.backward(lambda y: np.cos(y).prod(axis=1), n_samples=20_000)
    differences = np.column_stack([u(x + step) - u(x - step) for step in 1e-6 * np.eye(2)]) / 2e-6
    np.testing.assert_allclose(u.grad(x), differences, atol=1e-5)
    np.testing.assert_allclose(sampled(x), u(x), atol=0.015)
    np.testing.assert_allclose(sampled.grad(x), differences, atol=0.04)
    p = op.forward(x, n_samples=40_000)
    assert p.report.mass == pytest.approx(op.survival(x).mean())
    assert p.report.mass * p.expect(tn.Additive(np.sin)) == pytest.approx(
        op.backward(tn.Additive(np.sin))(x).mean(), abs=0.01
    )
    tn.save(op, tmp_path / "op.npz")
    np.testing.assert_array_equal(tn.load(tmp_path / "op.npz").backward(f)(x), u(x))


def test_the_error_estimate_follows_the_weights(discounted, tmp_path):
    tn.save(discounted, tmp_path / "op.npz")
    loaded = tn.load(tmp_path / "op.npz")
    with pytest.raises(ValueError, match="rate was Python code"):
        loaded.estimate_error(FIRST, sde=BROWNIAN)
    assert loaded.estimate_error(FIRST, sde=BROWNIAN, rate=tilt, paths_per_point=64).rmse_bound < 0.05
    assert loaded.estimate_error(FIRST, sde=BROWNIAN, rate=0.0).rmse > 0.15
    with pytest.raises(ValueError, match="pairs do not show"):
        loaded.estimate_error(FIRST, pairs=(X, X))


def test_a_region_that_cannot_be_traced_is_learned():
    op = learn(6000, inside=lambda x: np.asarray(x, float)[:, 0] + 0.5, method="linear")
    assert rms(op.survival(X) - np.maximum(2 * norm.cdf((X[:, 0] + 0.5) / 0.5) - 1, 0)) < 0.03


def test_hopeless_weights_are_refused_or_reported(absorbed):
    with pytest.raises(ValueError, match="holds none of the start points"):
        learn(inside=lambda x: x[:, 0] - 5)
    with pytest.raises(ValueError, match="paths stay inside, which is too few"):
        learn(2000, inside=lambda x: 0.2 - np.abs(x[:, 0]))
    with pytest.raises(ValueError, match="weights so unequal"):
        learn(2000, rate=lambda x: 200 * x[:, 0])
    with pytest.warns(AccuracyWarning) as caught:
        learn(2000, inside=lambda x: x[:, 0] - 0.6, method="linear")
    assert "paths stay inside, so the operator is mostly noise" in str(caught[0].message)
    with pytest.raises(DomainError, match="no path from q survives"):
        absorbed.forward(-np.abs(X))


def test_walls_and_schemes_reach_the_paths():
    sde, f = markov.SDE(lambda x, t: 0 * x, 1.0, 1, reflect=(-1, 1)), tn.Additive(lambda y: np.sin(np.pi * y / 2))
    op = markov.learn_operator(sde, (-1, 1), 0.2, 0.05, 8000, method="shifted")
    np.testing.assert_allclose(op.backward(f)(X[:, :1]), np.exp(-(np.pi**2) / 40) * f(X[:, :1]), atol=0.04)
    assert np.abs(op.sample(X[:, :1], 100)).max() <= 1
    op = markov.learn_operator(markov.OrnsteinUhlenbeck(np.eye(2), 1.0), (-1, 1), 1.0, 0.2, 2000, scheme="weak2")
    np.testing.assert_allclose(op.mean(X), np.exp(-1) * X, atol=0.005)  # Euler's steps are off by 0.04
    assert op.dynamics.scheme == "weak2"
