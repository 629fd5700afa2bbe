"""Long-time answers against closed forms, the generator by finite differences, and exact Markov chains."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal, expm, solve_discrete_lyapunov

import treenet as tn
from treenet import markov
from treenet.errors import AccuracyWarning, collecting

pytestmark = pytest.mark.filterwarnings("error::treenet.errors.AccuracyWarning")

DECAY = expm(-np.array([[0.2, 0.7, 0], [-0.7, 0.2, 0], [0.3, 0, 1.5]]))
JUMPS = np.array([[0.97, 0.025, 0.005], [0.05, 0.9, 0.05], [0.02, 0.1, 0.88]])
PLACES = np.array([[np.pi, -1.0], [-1.0, 1.0], [1.0, 3.0]])  # one lies on the seam


def linear_operator(decay, noise, n, seed=0, box=None):
    """Fitted to single steps from starts that are far from equilibrium."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 2, (n, len(decay)))
    with collecting():
        return markov.fit_operator(x, x @ decay.T + noise * rng.normal(size=x.shape), box, t=0.5, method="linear")


@cache
def rotating():
    return linear_operator(DECAY, 0.1, 8000)


def jumping_runs(jumps, count=12, frames=700):
    """Angles scattered around the places of a Markov chain. All states start equally often."""
    rng, states = np.random.default_rng(0), [np.arange(count) % len(jumps)]
    for _ in range(frames - 1):
        states.append((rng.random((count, 1)) > jumps[states[-1]].cumsum(axis=1)).sum(axis=1))
    return PLACES[np.transpose(states)] + 0.2 * rng.normal(size=(count, frames, 2))


@cache
def jumping():
    runs = jumping_runs(JUMPS)
    return markov.fit_trajectories(runs, basis=tn.Fourier(8)), runs


def test_a_rotation_has_complex_modes_and_their_products():
    s, exact = rotating().spectrum(3), np.exp([-0.2 + 0.7j, -0.2 - 0.7j, -0.4])
    assert np.abs(s.eigenvalues[:2] - exact[:2]).max() < 0.005
    assert np.all(np.abs(s.timescales - [2.5, 2.5, 1.25]) < np.minimum(4 * s.timescales_stderr, 0.1))
    x = np.random.default_rng(1).normal(0, 0.15, (50, 3))
    assert np.allclose(s.eigenfunctions(x @ DECAY.T)[:, 0], exact[0] * s.eigenfunctions(x)[:, 0], atol=0.03)


def test_detailed_balance_is_doubted_where_the_dynamics_rotate():
    with pytest.warns(AccuracyWarning, match="rotate"):
        rotating().spectrum(1, reversible=True)


def test_the_stationary_density_comes_from_starts_far_from_it():
    density, exact = rotating().stationary(), solve_discrete_lyapunov(DECAY, 0.01 * np.eye(3))
    assert np.abs(density.mean()).max() < 0.015
    assert np.linalg.norm(density.cov() - exact) < 0.06 * np.linalg.norm(exact)


def test_jumps_between_angles_give_the_chains_modes():
    op, exact = jumping()[0], -1 / np.log(np.sort(np.linalg.eigvals(JUMPS))[1::-1])
    assert "jumps" in [standing.name for standing in op.quality.standings]
    for s in op.spectrum(2), op.spectrum(2, reversible=True):
        assert np.all(np.abs(s.timescales - exact) < 3 * s.timescales_stderr)
        assert np.all(s.timescales_stderr < 0.2 * exact)
    later = [op.backward(lambda y: s.eigenfunctions(y)[:, 0], n_samples=8000)(place) for place in PLACES]
    assert np.allclose(later, s.eigenvalues[0] * s.eigenfunctions(PLACES)[:, 0], atol=0.08)


def test_sets_have_the_chains_populations_and_passage_times(tmp_path):
    op = jumping()[0]
    tn.save(markov.metastable_sets(op, 3), tmp_path / "sets.npz")
    sets = tn.load(tmp_path / "sets.npz")
    assert sets.assign(PLACES).tolist() == sets.assign(sets.centres).tolist() == [0, 1, 2]
    assert np.allclose(sets.memberships(PLACES), np.eye(3), atol=0.05)
    assert np.all(np.abs(sets.populations - np.linalg.matrix_power(JUMPS, 999)[0]) < 3 * sets.populations_stderr)
    assert sets.populations_stderr.max() < 0.05
    for j, others in enumerate(~np.eye(3, dtype=bool)):
        exact = np.linalg.solve(np.eye(2) - JUMPS[np.ix_(others, others)], np.ones(2))
        assert np.all(np.abs(sets.passage_times[others, j] - exact) < 3 * sets.passage_times_stderr[others, j])
        assert np.allclose(sets.passage_times[others, j], exact, rtol=0.2)
    assert np.median((sets.passage_times_stderr / (sets.passage_times + np.eye(3)))[~np.eye(3, dtype=bool)]) < 0.15
    a, b = (lambda x, j=j: np.cos(x[:, 0] - PLACES[j, 0]) - 0.7 for j in (0, 2))
    assert markov.passage_time(op, a, b).value == pytest.approx(sets.passage_times[0, 2], rel=0.05)
    with pytest.raises(ValueError, match="overlap"):
        markov.passage_time(op, a, a)
    with pytest.raises(ValueError, match="b holds only 0"):
        markov.passage_time(op, a, lambda x: x[:, 0] > 99)


def test_a_mode_that_dies_within_a_step_is_flagged():
    with pytest.warns(AccuracyWarning, match="not resolved"):
        assert jumping()[0].spectrum(4).resolved[[0, 1, 3]].tolist() == [True, True, False]


def test_chapman_kolmogorov_tells_the_right_dynamics_from_wrong_ones():
    op, runs = jumping()
    test = markov.chapman_kolmogorov(op, runs, [1, 4, 8], n_sets=3)
    assert test.passed and np.allclose(test.predicted[2], np.linalg.matrix_power(JUMPS, 8), atol=0.06)
    assert not markov.chapman_kolmogorov(op, runs[:, ::3], 4).passed
    pytest.importorskip("matplotlib").use("agg")
    assert np.array_equal(test.plot()[1].lines[1].get_ydata(), test.predicted[:, 1, 0])


def test_bad_arguments_are_named():
    op, runs = jumping()
    for call, message in [
        (lambda: op.spectrum(0), "k must be"),
        (lambda: op.spectrum(5000), "ask for fewer"),
        (lambda: op.power(1.5), "n must be"),
        (lambda: markov.metastable_sets(op, 1), "n must be"),
        (lambda: markov.implied_timescales(runs, [], 1), "lags is empty"),
        (lambda: markov.implied_timescales(runs, [9999], 1), "only 0 pairs"),
        (lambda: markov.chapman_kolmogorov(rotating(), runs), "pass lag="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="MarkovOperator"):
        markov.metastable_sets(runs, 2)


def test_eigenfunctions_differentiate_and_save(tmp_path):
    for s, d in ((jumping()[0].spectrum(2), 2), (rotating().spectrum(3), 3)):
        tn.save(s, tmp_path / "s.npz")
        phi, x = tn.load(tmp_path / "s.npz").eigenfunctions, np.random.default_rng(0).normal(0, 0.3, (6, d))
        assert np.array_equal(phi(x), s.eigenfunctions(x))
        differences = np.stack([(phi(x + h) - phi(x - h)) / 2e-6 for h in 1e-6 * np.eye(d)], axis=-1)
        assert np.allclose(phi.grad(x), differences, atol=1e-4, rtol=1e-4)
        assert phi.grad(x[0]).shape == (len(s.eigenvalues), d)


@pytest.mark.parametrize("n", [3, 37])
def test_a_power_has_the_moments_of_many_steps(n):
    op = linear_operator(np.array([[0.97]]), 0.03, 100_000)
    power, x = op.power(n, n_samples=8000), np.array([[-0.5], [1.5]])
    assert power.t == n * op.t and power.held_out is None and power.quality.r2 is None
    assert np.allclose(power.mean(x), 0.97**n * x, atol=0.02)
    assert power.sample(x[1], 4000).std() == pytest.approx(0.03 * np.sqrt(np.sum(0.97 ** (2 * np.arange(n)))), rel=0.07)


def test_a_mode_may_be_far_slower_than_the_chains_are_long():
    op = linear_operator(np.array([[0.996]]), 0.02, 8000)
    with collecting():
        s, density = op.spectrum(1), op.stationary()
    (offset, end), noise = op.mean([[0.0], [1.0]]).ravel(), op.sample([0.0], 40_000).var()
    assert s.eigenvalues[0] == pytest.approx(end - offset, abs=1e-5)
    assert density.mean()[0] == pytest.approx(offset / (1 - end + offset), abs=0.02)
    assert density.cov()[0, 0] == pytest.approx(noise / (1 - (end - offset) ** 2), rel=0.2)


def test_implied_timescales_are_the_generators():
    sde = markov.Langevin(lambda x: 4 * x * (x * x - 1), 2.0, 1)
    runs = markov.simulate(sde, np.linspace(-1, 1, 30)[:, None], dt=0.01, times=0.1 * np.arange(800), seed=0)
    z, step = np.linspace(-2.2, 2.2, 500, retstep=True)
    up, rate = np.exp(-np.diff((z**2 - 1) ** 2)), 1 / (2 * step**2)
    exact = 10 / eigvalsh_tridiagonal(rate * (np.append(up, 0) + np.append(0, 1 / up)), np.full(499, -rate))[1]
    found = markov.implied_timescales(runs.swapaxes(0, 1), [2, 8], 1)
    assert np.all(np.abs(found.timescales - exact) < 3 * found.timescales_stderr)
    assert np.all(found.timescales_stderr < 0.12 * exact)
    pytest.importorskip("matplotlib").use("agg")
    assert np.array_equal(found.plot().lines[0].get_ydata(), found.timescales[:, 0])


def test_pieces_that_never_connect_are_flagged():
    runs = jumping_runs(np.eye(2), frames=500)
    with pytest.warns(AccuracyWarning, match="never connect"):
        markov.implied_timescales(runs, [1], 1, basis=tn.Fourier(8))
    op = markov.fit_trajectories(runs, basis=tn.Fourier(8))
    with pytest.warns(AccuracyWarning, match="never connect"):
        assert not op.spectrum(1).resolved[0]
    with pytest.warns(AccuracyWarning, match="too rarely, or never"):
        op.stationary()


def test_a_random_walk_leaks():
    op = linear_operator(np.eye(1), 0.1, 4000, box=(-1, 2))
    with collecting() as given:
        op.stationary()
    assert any("leaks" in message for message, _ in given)


def test_an_operator_from_an_old_file_has_modes():
    op = tn.load(Path(__file__).parents[2] / "saved_v1" / "operator.npz")
    with collecting():
        s, x = op.spectrum(1), op.stationary().sample(3000).clip(*op.domain.T)
        x = x[op.valid(x)]
        now, later = s.eigenfunctions(x)[:, 0], s.eigenfunctions(op.sample(x)[:, 0])[:, 0]
    assert np.vdot(now, later) / np.vdot(now, now) == pytest.approx(s.eigenvalues[0], abs=0.08)
