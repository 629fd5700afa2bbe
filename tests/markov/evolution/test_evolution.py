"""Solutions that are continuous in time, against closed forms."""

import re
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
from exact_operators import BOX, decaying, independent, points
from scipy.stats import lognorm, norm

import treenet as tn
from treenet import markov
from treenet.errors import AccuracyWarning, DomainError

pytestmark = pytest.mark.filterwarnings("error")

TIMES, X = [0, 0.25, 0.5, 1.0], points(30)
SQUARES, FIRST = tn.Additive(np.square), tn.Additive({0: lambda y: y})
BUMP = tn.Separable(lambda x: np.exp(-((x - 0.3) ** 2) / 0.02))
SMALL = {"n_paths": 8000, "degree": 10, "max_rank": 8}


def variance(t):
    return (1 - np.exp(-2 * t)) / 2


@cache
def exact():
    """Of dX = -X dt + dB on two sites."""
    return markov.Evolution(TIMES, [decaying(tn.Tree.balanced(2), np.exp(-t), variance(t) ** 0.5) for t in TIMES[1:]])


def density_at(p, t):
    """Soon after a narrow start, a mixture has the right moments but warns of its shape."""
    with pytest.warns(AccuracyWarning, match="right shape") if 0 < t < TIMES[1] else nullcontext():
        return p(t)


def squares(x, t):
    return (x**2 * np.exp(-2 * (1 - t))).sum(axis=-1) + 2 * variance(1 - t)


@pytest.mark.parametrize("f", [SQUARES, SQUARES + BUMP, lambda y: (y > 0).all(axis=1)])
def test_no_elapsed_time_is_exactly_the_identity(f):
    np.testing.assert_array_equal(exact().backward(f)(X, 1.0), f(X))


@pytest.mark.parametrize(("t", "atol"), [(0, 1e-4), (0.5, 1e-4), (0.75, 1e-4), (0.25, 0.01), (0.6, 0.01), (0.9, 0.01)])
def test_backward_at_and_between_the_times(t, atol):
    np.testing.assert_allclose(exact().backward(SQUARES)(X, t), squares(X, t), atol=atol)


@pytest.mark.parametrize("t", [0, 0.2, 0.6, 0.9, 1])
def test_the_gradient_is_that_of_the_interpolant(t):
    ev = exact()
    u = ev.backward(SQUARES + tn.Separable(np.cos).project(ev.tree, tn.Legendre(14, (-4.5, 4.5))))
    slopes = np.transpose([(u(X + step, t) - u(X - step, t)) / 2e-6 for step in 1e-6 * np.eye(2)])
    np.testing.assert_allclose(u.grad(X, t), slopes, atol=1e-5)


def test_a_time_for_each_point_or_many_for_one():
    u, times = exact().backward(SQUARES), np.linspace(0, 1, len(X))
    np.testing.assert_allclose(u(X, times), [u(x, t) for x, t in zip(X, times, strict=True)])
    np.testing.assert_allclose(u(X[0], times), [u(X[0], t) for t in times])
    assert u.grad(X[0], times).shape == X.shape and u(X[:0], 0.3).shape == (0,)
    assert u(X[0], 0.7 + 0.1 + 0.1 + 0.1) == SQUARES(X[0])


@pytest.mark.parametrize(("t", "atol"), [(0, 1e-9), (0.25, 1e-5), (1, 1e-5), (0.1, 0.015), (0.75, 0.025)])
def test_forward_at_and_between_the_times(t, atol):
    p = density_at(exact().forward(BUMP), t)
    np.testing.assert_allclose(p.mean(), 0.3 * np.exp(-t), atol=atol)
    np.testing.assert_allclose(p.cov(), (0.01 * np.exp(-2 * t) + variance(t)) * np.eye(2), atol=atol * 1.5)


def test_forward_starts_from_the_given_density_on_any_tree():
    start = exact().forward(BUMP)(0)
    np.testing.assert_allclose(start.function(X / 4 + 0.3), BUMP(X / 4 + 0.3) / (0.02 * np.pi), atol=1e-6)
    q = tn.Density(tn.TreeTensor.product(tn.Tree.chain(2), [[1.0], [1.0]]), tn.Hermite(0, mean=0.3, std=0.1))
    p = exact().forward(q)
    assert p(0) is q
    np.testing.assert_allclose(density_at(p, 0.1).cov(), density_at(exact().forward(BUMP), 0.1).cov(), atol=1e-6)


def test_forward_from_samples():
    p = exact().forward(np.random.default_rng(0).normal(0.3, 0.1, (3000, 2)), n_samples=20_000)
    for t in (0, 0.1, 0.25):
        np.testing.assert_allclose(density_at(p, t).mean(), 0.3 * np.exp(-t), atol=0.015)


def test_bad_times_and_points():
    u, p = exact().backward(SQUARES), exact().forward(BUMP)
    for t in (-0.1, 1.01, np.nan):
        for call in (p, lambda t: u(X, t)):
            with pytest.raises(DomainError, match=r"outside the times \[0, 1\]"):
                call(t)
    with pytest.raises(DomainError, match="operator's domain"):
        u([2, 0], 1)
    with pytest.raises(ValueError, match="one for each"):
        u(X, [0, 1])
    for times in ([0], [], [0, 1, 0.5], [-1, 1], [0, 0.5, 0.5], [0, np.inf], 1.0):
        with pytest.raises(ValueError, match="times must ascend"):
            markov.learn_evolution(markov.OrnsteinUhlenbeck(np.eye(2), 1), BOX, times)


def test_a_learned_evolution_matches_the_closed_form_and_is_saved(tmp_path):
    ev = markov.learn_evolution(markov.OrnsteinUhlenbeck(np.eye(2), 1), BOX, TIMES[1:], 0.01, **SMALL)
    assert ev.times.tolist() == TIMES and not ev.time_dependent
    tn.save(ev, tmp_path / "ev.npz")
    u, loaded = ev.backward(FIRST), tn.load(tmp_path / "ev.npz")
    for t in (0, 0.3, 0.75, 0.9):
        assert np.abs(u(X, t) - X[:, 0] * np.exp(t - 1)).mean() < 0.03
        np.testing.assert_array_equal(loaded.backward(FIRST)(X, t), u(X, t))


def pushed(x, t):
    return np.full_like(x, 2 * t)


@pytest.mark.parametrize("declared", [True, False])
def test_a_time_dependent_sde_gets_a_batch_from_each_start_time(declared, recwarn, tmp_path):
    ev = markov.learn_evolution(markov.SDE(pushed, 0.7, 1, declared), BOX, [0, 0.5, 1], 0.01, **SMALL)
    *others, spacing = (str(warning.message) for warning in recwarn)
    assert [("time_dependent=True" in message) for message in others] == [True] * (not declared)
    assert "between them, forward solutions are off" in spacing  # the mean, t^2, is far from straight
    tn.save(ev, tmp_path / "ev.npz")
    ev, x = tn.load(tmp_path / "ev.npz"), X[:, :1]
    for t in (0, 0.5):  # one batch from time 0 would give a push of 0.25, not 0.75, after t = 0.5
        assert np.abs(ev.backward(FIRST)(x, t) - (x[:, 0] + 1 - t**2)).mean() < 0.04
    np.testing.assert_allclose(ev.forward(BUMP)(0.5).mean(), 0.3 + 0.25, atol=0.04)


def test_a_time_too_short_for_the_basis_warns_when_learned_and_when_used():
    with pytest.warns(AccuracyWarning) as caught:
        ev = markov.learn_evolution(markov.OrnsteinUhlenbeck(np.eye(1), 1), BOX, [0, 0.001, 0.5, 1], 0.01, **SMALL)
    messages = [str(warning.message) for warning in caught if "blurs it" in str(warning.message)]
    assert "after the time 0.001" in messages[-1]
    assert ev.blur[0] > 2 and np.abs(ev.blur[1:] - 1).max() < 0.15
    u, p = ev.backward(FIRST), ev.forward(BUMP)
    for call in (lambda: u(0.1, 0.999), lambda: u(0.1, 0.9), lambda: p(0.0005)):
        with pytest.warns(AccuracyWarning, match="too short"):
            call()
    assert u(0.1, 1) == 0.1 and u(0.1, 0.5) == pytest.approx(0.1 * np.exp(-0.5), abs=0.04)


def test_times_too_far_apart_warn_and_say_where_to_add_one():
    with pytest.warns(AccuracyWarning, match=r"backward and forward solutions are off by .* near 0\.25$"):
        ev = markov.learn_evolution(markov.OrnsteinUhlenbeck([[12.0]], 1), BOX, [0, 0.5, 1], 0.01, **SMALL)
    assert ev.backward(FIRST)(1.0, 0.75) - np.exp(-3) > 0.2


def test_an_undeclared_short_pulse_is_noticed(recwarn):
    sde = markov.SDE(lambda x, t: np.full_like(x, 0.6 < t < 0.62), 1, 1)
    assert markov.learn_evolution(sde, BOX, [0, 0.5, 1], 0.05, **SMALL).time_dependent


def test_a_mixture_of_unlike_densities_says_how_much_mass_it_misplaces():
    with pytest.warns(AccuracyWarning, match="misplaced at t = 0.1") as caught:
        p = exact().forward(BUMP)(0.1).marginal([0])
    y = np.linspace(-3, 3, 601)
    true = norm.pdf(y, 0.3 * np.exp(-0.1), (0.01 * np.exp(-0.2) + variance(0.1)) ** 0.5)
    reported = int(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
    assert reported == pytest.approx(np.abs(p.pdf(y) - true).sum() * 0.01 / 2, abs=0.04)


def test_long_tails_survive_between_the_times():
    levels, operators, sites = np.r_[0, norm.cdf(np.linspace(-4, 4, 33)), 1], [], tn.Tree.balanced(1)
    for spread in (0.9, 1.0):
        ends = tn.functions.Mapped(tn.Legendre(1), np.exp(spread * np.linspace(-4.25, 4.25, 35)), levels)
        operators.append(independent(sites, np.diag([1.0, 0]), tn.Legendre(1), ends))
    draws = markov.Evolution([0, 1, 2], operators).forward(tn.Separable({}))(1.5).sample(40_000)
    for y in (0.1, 0.5, 2, 10):
        assert (draws < y).mean() == pytest.approx(lognorm.cdf(y, [0.9, 1.0]).mean(), abs=0.004)


def test_the_initial_density_has_the_columns_of_the_later_ones():
    ev = markov.Evolution([0, 1], [decaying(tn.Tree.balanced("ab"))])
    bases = {"b": tn.Legendre(0, (0.5, 1)), "a": tn.Legendre(0, (-1, 0))}
    p = ev.forward(tn.Density(tn.TreeTensor.product(tn.Tree.balanced("ba"), [[1.0], [1.0]]), bases))
    np.testing.assert_allclose([p(0).mean(), p(1).mean() / 0.6], [[-0.5, 0.75]] * 2, atol=1e-4)


def test_periodic_variables_wrap_at_the_end_time_too():
    basis = tn.Fourier(2)
    op = independent(tn.Tree.balanced(1), np.diag(np.exp(-0.3 * np.array([0, 1, 1, 4, 4]))), basis, basis)
    u = markov.Evolution([0, 1], [op]).backward(tn.Additive(np.square))
    np.testing.assert_allclose(u(4.5, [0, 0.9, 1]), u(4.5 - 2 * np.pi, [0, 0.9, 1]))


def test_an_end_time_in_float32():
    u = markov.Evolution([0, 1.2], exact().operators[-1:]).backward(SQUARES)
    np.testing.assert_array_equal(u(X, np.float32(1.2)), SQUARES(X))
