"""Evolutions with a source, against closed forms."""

import numpy as np
import pytest

import treenet as tn
from treenet import markov

pytestmark = pytest.mark.filterwarnings("error::treenet.errors.AccuracyWarning")

X = np.random.default_rng(0).uniform(-1, 1, (20, 2))
FIRST, TIMES = tn.Additive({0: lambda y: y}), np.linspace(0, 1, 5)


@pytest.fixture(scope="module")
def ev():
    return markov.learn_evolution(markov.OrnsteinUhlenbeck(np.eye(2), 0.3), (-1, 1), TIMES, 1e-3, 2000, rate=0.5)


@pytest.mark.parametrize("t", [0, 0.4, 0.75, 1])
def test_a_source_adds_its_discounted_integral(ev, t):
    decay = np.exp(-1.5 * (1 - t))
    u, factor = ev.backward(FIRST, source=3 * FIRST), decay + 2 * (1 - decay)
    np.testing.assert_allclose(u(X, t), factor * X[:, 0], atol=3e-3)
    np.testing.assert_allclose(u.grad(X, t), np.tile([factor, 0], (20, 1)), atol=3e-3)
    np.testing.assert_allclose(ev.backward(0 * FIRST, source=1)(X, t), 2 - 2 * np.exp(-(1 - t) / 2), atol=1e-3)


def test_a_source_may_depend_on_time(ev):
    u = ev.backward(0 * FIRST, source=lambda x, t: np.exp(1.5 * t) * x[:, 0], n_samples=20_000)
    np.testing.assert_allclose(u(X, 0.25), 0.75 * np.exp(1.5 * 0.25) * X[:, 0], atol=0.01)


def test_a_time_dependent_evolution_learns_what_a_source_needs_and_saves_it(tmp_path):
    sde = markov.SDE(lambda x, t: 0 * x + t, 0.3, 2, time_dependent=True)
    ev = markov.learn_evolution(sde, (-1, 1), TIMES, 1e-3, 2000)
    tn.save(ev, tmp_path / "before.npz")
    with pytest.raises(ValueError, match="use a source once before saving"):
        tn.load(tmp_path / "before.npz").backward(FIRST, source=FIRST)
    values = ev.backward(0 * FIRST, source=FIRST)(X, 0.25)
    np.testing.assert_allclose(values, 0.75 * (X[:, 0] - 0.25**2 / 2) + (1 - 0.25**3) / 6, atol=2e-3)
    tn.save(ev, tmp_path / "after.npz")
    np.testing.assert_array_equal(tn.load(tmp_path / "after.npz").backward(0 * FIRST, source=FIRST)(X, 0.25), values)


def test_outside_a_region_the_solution_is_zero_up_to_the_end():
    sde, options = markov.SDE(lambda x, t: 0 * x, 0.5, 1), {"inside": lambda x: x[:, 0], "method": "shifted"}
    u = markov.learn_evolution(sde, (-1, 1), [0.5], 0.05, 12_000, **options).backward(FIRST)
    for t in (0, 0.3, 0.5):
        np.testing.assert_allclose(u(X[:, :1], t), np.maximum(X[:, 0], 0), atol=0.04)
