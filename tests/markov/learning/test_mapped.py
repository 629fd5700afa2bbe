"""Operators with a map of the start, against closed forms and Monte Carlo."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import norm

import treenet as tn
from treenet import markov
from treenet.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::treenet.errors.AccuracyWarning")


def uniform(box, n, d, seed=1):
    return np.random.default_rng(seed).uniform(*box, (n, d))


def relative(values, true):
    return np.sqrt(np.mean((values - true) ** 2) / np.mean(np.var(true, axis=0)))


def ends_from(sde, x, t, dt, paths=1000):
    return markov.simulate(sde, np.repeat(x, paths, axis=0), t, dt, seed=5).reshape(len(x), paths, -1)


def pendulum(x, t):
    return np.column_stack([x[:, 1], -4 * np.sin(x[:, 0]) - 0.3 * x[:, 1] + np.cos(3 * t)])


def split_pairs(n):
    """Both sites fall into the same one of two wells, and the first site's start decides which is likelier."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (n, 2))
    well = np.where(rng.random(n) < (1 + x[:, 0]) / 2, 1.0, -1.0)
    return x, well[:, None] + x[:, ::-1] * [8, 0] + 0.2 * rng.normal(size=x.shape)


RING = np.exp(-(np.minimum(np.arange(8), 8 - np.arange(8)) ** 2) / 4)
BLUR = np.array([np.roll(RING, k) for k in range(8)]) / np.linalg.norm(RING)


def field_pairs(n, seed=0):
    """Each site of a ring falls to the sign of a smooth noisy field, which the starts shift."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, 8))
    return x, np.sign((2 * x * np.abs(x) + rng.normal(size=x.shape)) @ BLUR) + 0.2 * rng.normal(size=x.shape)


SWING = markov.SDE(pendulum, [0.0, 0.5], 2, time_dependent=True)
MIXING = 0.3 * np.linalg.cholesky(0.6 + 0.4 * np.eye(3))
PRICES = markov.SDE(lambda x, t: 0.05 * x, lambda x, t: x[:, :, None] * MIXING, 3)
ROTORS = markov.SDE(lambda x, t: 2 + np.sin(x[:, ::-1] - x), 0.4, 2)
FITS = {
    "swing": lambda: markov.learn_operator(SWING, (-1.5, 1.5), 1.0, 0.02, 4000, method="shifted"),
    "prices": lambda: markov.learn_operator(PRICES, (0.8, 1.2), 1.0, 0.05, 8000, method="shifted"),
    "rotors": lambda: markov.learn_operator(
        ROTORS, (-np.pi, np.pi), 1.0, 0.05, 8000, basis=tn.Fourier(8), method="shifted"
    ),
    "field": lambda: markov.fit_operator(*field_pairs(3000), (-1, 1), method="shifted"),
    "wells": lambda: markov.fit_operator(*split_pairs(6000), (-1, 1), method="shifted"),
}


@pytest.fixture(scope="module")
def fits():
    return {name: fit() for name, fit in FITS.items()}


@pytest.fixture(params=FITS)
def op(request, fits):
    return fits[request.param]


def points(op, n=6):
    return op.domain.mean(axis=1) + uniform((-0.4, 0.4), n, len(op.domain)) * np.ptp(op.domain, axis=1)


def terminals(op):
    bases = [tn.Fourier(2)] * len(op.domain)
    expansion = tn.TreeFunction(tn.TreeTensor.random(tn.Tree.chain(len(bases)), 5, 2, seed=0), bases)
    return tn.Additive(np.sin), tn.Separable(np.cos), expansion * (1 / expansion.variance() ** 0.5)


def test_contractions_agree_with_draws_transitions_and_forward_solutions(op):
    x = points(op)
    draws = op.sample(x, 40_000)
    for f in terminals(op):
        values = f(draws.reshape(-1, x.shape[1])).reshape(len(x), -1)
        u, tolerance = op.backward(f)(x), 5 * values.std(axis=1) / 200 + 2e-3
        np.testing.assert_array_less(np.abs(u - values.mean(axis=1)), tolerance)
    f = terminals(op)[0]
    assert op.transition(x[0]).expect(f) == pytest.approx(op.backward(f)(x[0]), abs=3e-3)
    stderr = f(draws.reshape(-1, x.shape[1])).std() / 30_000**0.5
    assert op.forward(x, n_samples=30_000).expect(f) == pytest.approx(op.backward(f)(x).mean(), abs=4 * stderr)
    np.testing.assert_allclose(op.mean(x), draws.mean(axis=1), atol=0.05)


def test_steep_functions_of_correlated_noise_get_enough_nodes(fits):
    op, x = fits["field"], points(fits["field"], 4)
    ends = op.sample(x, 400_000)[..., :5]
    pattern = tn.Separable(dict.fromkeys(range(5), np.sign))
    np.testing.assert_allclose(op.backward(pattern)(x), np.sign(ends).prod(axis=2).mean(axis=1), atol=0.008)


def test_gradients_are_those_of_the_values(op):
    x = points(op)
    for f in terminals(op):
        u, steps = op.backward(f), 1e-6 * np.eye(x.shape[1])
        differences = np.column_stack([u(x + step) - u(x - step) for step in steps]) / 2e-6
        np.testing.assert_allclose(u.grad(x), differences, atol=1e-5)
    exact = op.backward(tn.Additive(np.sin)).grad(x)
    sampled = op.backward(lambda y: np.sin(y).sum(axis=1), n_samples=20_000).grad(x)
    np.testing.assert_allclose(sampled, exact, atol=0.04 * np.abs(exact).max())


def test_a_saved_or_pickled_operator_answers_alike(op, tmp_path):
    tn.save(op, tmp_path / "op.npz")
    x, f = points(op), tn.Separable(np.cos)
    for other in (tn.load(tmp_path / "op.npz"), pickle.loads(pickle.dumps(op))):
        np.testing.assert_array_equal(other.backward(f)(x), op.backward(f)(x))
        np.testing.assert_array_equal(other.sample(x, 3), op.sample(x, 3))
        assert str(other.quality) == str(op.quality) and other.quality.headline in repr(other)


def test_a_forced_pendulum_with_noise_in_one_variable(fits):
    x = uniform((-1.5, 1.5), 40, 2)
    ends = ends_from(SWING, x, 1.0, 0.02)
    assert relative(fits["swing"].mean(x), ends.mean(axis=1)) < 0.02
    assert relative(fits["swing"].backward(tn.Separable(np.cos))(x), np.cos(ends).prod(axis=2).mean(axis=1)) < 0.04


def test_correlated_prices_are_log_normal(fits):
    op, x = fits["prices"], np.ones(3)
    width = np.linalg.norm(MIXING.sum(axis=0))  # of the log of the product
    median = 3 * (0.05 - 0.3**2 / 2)
    root = np.exp(median / 2 + width**2 / 8)
    assert op.backward(tn.Separable(np.sqrt))(x) == pytest.approx(root, rel=0.005)
    low = op.backward(tn.Additive({0: lambda y: 1.0 * (y < 0.6)}))(x)
    assert low == pytest.approx(norm.cdf((np.log(0.6) - median / 3) / 0.3), abs=0.008)  # a Gaussian gives 0.08
    assert op.sample(x, 10_000).min() > 0


def test_angles_turn_through_the_seam(fits):
    x = uniform((-np.pi, np.pi), 40, 2)
    true = np.sin(ends_from(ROTORS, x, 1.0, 0.05)[..., 0]).mean(axis=1)
    assert relative(fits["rotors"].backward(tn.Additive({0: np.sin}))(x), true) < 0.06


def test_shared_states_hold_two_wells(fits):
    x = np.column_stack([np.linspace(-0.8, 0.8, 9), np.zeros(9)])
    both = fits["wells"].backward(tn.Separable(lambda y: 1.0 * (y > 0)))(x)
    np.testing.assert_allclose(both, (1 + x[:, 0]) / 2, atol=0.06)


def test_a_copula_holds_a_field_that_splits_at_every_site(fits):
    op, (x, ends) = fits["field"], field_pairs(20_000, seed=1)
    draws = op.sample(x)[:, 0]
    assert op.quality.standings[0].name == "shifted copula"
    assert np.mean(np.abs(draws) < 0.4) < 0.03  # a Gaussian has a third of its mass between the wells
    spreads = [(own - op.mean(x)).mean(axis=1).std() for own in (draws, ends)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.1)


def test_under_a_copula_the_start_picks_the_well_but_no_place_within_it():
    op = markov.fit_operator(*field_pairs(15_000), (-1, 1), method="shifted")
    squares = op.backward(tn.Additive(lambda y: y * y / 8))(uniform((-1, 1), 500, 8))
    assert np.sqrt(np.mean((squares - 1.04) ** 2)) < 0.03


@pytest.mark.filterwarnings("ignore::treenet.errors.AccuracyWarning")
def test_a_latent_operator_saves(tmp_path):
    op = markov.learn_operator(markov.OrnsteinUhlenbeck(np.eye(2), 1.0), (-1, 1), 1.0, 0.1, 2000, method="latent")
    tn.save(op, tmp_path / "op.npz")
    np.testing.assert_array_equal(tn.load(tmp_path / "op.npz").mean(points(op)), op.mean(points(op)))


def test_a_linear_model_with_dense_noise_is_nearly_exact():
    rng = np.random.default_rng(0)
    drift, mixing = (
        np.eye(6) + 2 * np.roll(np.eye(6), 1, 0) - 2 * np.roll(np.eye(6), -1, 0),
        rng.normal(size=(6, 6)) / 4,
    )
    op = markov.learn_operator(markov.OrnsteinUhlenbeck(drift, mixing), (-1, 1), 0.3, 1e-3, 10_000)
    flow, stationary = expm(-0.3 * drift), solve_continuous_lyapunov(drift, mixing @ mixing.T)
    x, variance = uniform((-1, 1), 100, 6), np.sum(stationary - flow @ stationary @ flow.T)
    assert op.choices["method"] == "linear" and relative(op.mean(x), x @ flow.T) < 0.005
    true = np.exp((x @ flow.T).sum(axis=1) / 2 + variance / 8)
    np.testing.assert_allclose(op.backward(tn.Separable(lambda y: np.exp(y / 2)))(x), true, rtol=0.02)


def test_the_automatic_fit_past_32_sites():
    def drift(x, t):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8

    sde, x = markov.SDE(drift, 1.0, 36), uniform((-4, 9), 20, 36)
    op = markov.learn_operator(sde, (-4, 9), 0.1, 0.01, 4000)
    assert relative(op.mean(x), ends_from(sde, x, 0.1, 0.01, 400).mean(axis=1)) < 0.01 > op.quality.error


def test_a_lattice_is_found_in_pairs_and_its_sites_learn_together():
    def centre(x):
        return np.tanh(2 * np.roll(x, 1, 1)) * x + np.roll(x, -1, 1) / 2

    x, new = uniform((-1, 1), 2000, 12), uniform((-1, 1), 200, 12, seed=2)
    op = markov.fit_operator(x, centre(x) + 0.4 * np.random.default_rng(3).normal(size=x.shape), (-1, 1))
    assert "centre convolution" in op.quality.training and relative(op.mean(new), centre(new)) < 0.12
    assert op.quality.error is None and op.quality.r2 > op.quality.linear_r2 + 0.2


def test_a_drift_that_cannot_be_traced_is_fitted():
    def drift(x, t):
        x = np.asarray(x, float)
        return np.column_stack([10 * (x[:, 1] - x[:, 0]), x[:, 0] * (28 - x[:, 2]) - x[:, 1], x[:, 0] * x[:, 1]])

    op = markov.learn_operator(markov.SDE(drift, 0.3, 3), (-10, 10), 0.15, 0.005, 3000, method="shifted")
    assert op.quality.error < 0.005


def test_a_short_time_needs_no_rank():
    op = markov.learn_operator(markov.SDE(lambda x, t: -x, 1.0, 3), (-2, 2), 1e-4, 1e-4, 8000)
    x = np.linspace(0.97, 1.03, 30)[:, None] * np.ones(3)
    u = op.backward(tn.Additive({1: lambda y: 1.0 * (y > 1)}))(x)
    np.testing.assert_allclose(u, norm.cdf((x[:, 1] * (1 - 1e-4) - 1) / 0.01), atol=0.015)


@pytest.mark.parametrize("n", [100, 400])
def test_few_pairs_forecast_as_well_as_least_squares_also_beyond_their_range(n):
    rng = np.random.default_rng(n)
    matrix, x, new = 0.8 * np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(n, 4)), rng.normal(size=(2000, 4))
    y = x @ matrix + 0.5 * rng.normal(size=x.shape)
    plain = np.c_[new, np.ones(2000)] @ np.linalg.lstsq(np.c_[x, np.ones(n)], y, rcond=None)[0]
    assert relative(markov.fit_operator(x, y).mean(new), new @ matrix) < 1.2 * relative(plain, new @ matrix)


def test_a_poor_fit_knows_its_error_and_says_so():
    drift = 6 * (np.roll(np.eye(8), 1, 0) - np.roll(np.eye(8), -1, 0))
    with pytest.warns(AccuracyWarning) as caught:
        op = markov.learn_operator(markov.OrnsteinUhlenbeck(drift, 0.3), (-1, 1), 0.3, 1e-3, 4000, 4, 3)
    x = uniform((-1, 1), 1000, 8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        true = relative(np.nan_to_num(op.mean(x)), x @ expm(-0.3 * drift).T)
    assert true > 0.5 and op.quality.error == pytest.approx(true, rel=0.15)
    assert any("means are off by" in str(w.message) and "linear regression" in str(w.message) for w in caught)


def test_a_tolerance_adds_paths_or_says_why_it_stopped():
    def learn(**options):
        return markov.learn_operator(markov.SDE(lambda x, t: -x, 1.0, 2), (-1, 1), 0.5, 0.25, 200, **options)

    x, op = uniform((-1, 1), 500, 2), learn(tol=0.03)
    assert op.report.n_samples > 400 and relative(op.mean(x), 0.75**2 * x) < 0.03
    with pytest.warns(AccuracyWarning, match="above tol = 0.001: max_paths = 400 allows no more"):
        learn(tol=1e-3, max_paths=400)


def test_a_fallback_on_a_clearly_worse_joint_warns(fits):
    with pytest.warns(AccuracyWarning, match="normalize=False falls back"):
        fits["swing"].backward(tn.Additive(np.sin), normalize=False)
    assert fits["swing"].quality.standings[0].name.startswith("shifted")


@dataclass
class Rough:
    name: str = "mine"

    def fit(self, problem):
        return tn.sketching.sketch_density(problem.samples, markov.interlace(problem.sites), problem.bases)

    def losses(self, model, problem):
        return problem.losses(model)


def test_a_users_candidate_competes():
    x = uniform((-1, 1), 3000, 2)
    op = markov.fit_operator(x, x + 0.05 * np.random.default_rng(0).normal(size=x.shape), candidates=[Rough()])
    mine = next(standing for standing in op.quality.standings if standing.name == "mine")
    assert op.choices["method"] == "linear" and mine.behind > 3 * mine.stderr


def test_an_executor_gives_the_local_result(fits):
    with ThreadPoolExecutor(2) as executor:
        op = markov.fit_operator(*split_pairs(6000), (-1, 1), method="shifted", executor=executor)
    np.testing.assert_allclose(op.mean(points(op)), fits["wells"].mean(points(op)), atol=1e-6)


def test_sites_that_meet_only_through_their_average_learn_together():
    def centre(x):
        return np.tanh(2 * x + 6 * x.mean(axis=1, keepdims=True))

    x, new = uniform((-1, 1), 3000, 12), uniform((-1, 1), 200, 12, seed=2)
    y = centre(x) + 0.4 * np.random.default_rng(3).normal(size=x.shape)
    op = markov.fit_operator(x, y, (-1, 1), method="shifted")
    assert "centre convolution" in op.quality.training and relative(op.mean(new), centre(new)) < 0.06


def test_a_dense_linear_map_is_not_shrunk_for_a_trifle():
    rng = np.random.default_rng(0)
    x, step = uniform((-1, 1), 4000, 60), 0.9 * np.linalg.qr(rng.normal(size=(60, 60)))[0]
    op = markov.fit_operator(x, x @ step + 0.8 * rng.normal(size=x.shape), (-1, 1), method="linear")
    found = op.mean(np.eye(60)) - op.mean(np.zeros(60))
    assert np.sum(found * step) / np.sum(step**2) == pytest.approx(1, abs=0.015)  # the least error is at 0.96
