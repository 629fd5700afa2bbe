"""`solve_exit` and `committor` against closed forms."""

import pickle

import numpy as np
import pytest

import treenet as tn
from treenet.errors import AccuracyWarning, SimulationError
from treenet.markov import SDE, committor, solve_exit

pytestmark = pytest.mark.filterwarnings("error::treenet.errors.AccuracyWarning")

BROWNIAN = SDE(lambda x, t: 0 * x, 1.0, 1)
LINE = np.linspace(-0.95, 0.95, 39)[:, None]
QUICK = {"dt": 0.02, "n_paths": 2000}


def interval(x):
    return 1 - np.abs(x[:, 0])


def test_the_mean_exit_time_from_a_disc_with_its_gradient_error_and_file(tmp_path):
    sde = SDE(lambda x, t: 0 * x, 1.0, 2)
    u = solve_exit(sde, lambda x: 1 - (x * x).sum(axis=1), (-1, 1), source=1, dt=0.004, n_paths=5000)
    x = np.random.default_rng(0).uniform(-0.7, 0.7, (300, 2))
    error = np.sqrt(np.mean((u(x) - (1 - (x * x).sum(axis=1)) / 2) ** 2)) / u.report.spread
    assert error < 0.04 and u.report.error_bound < 0.15 and u.report.unfinished == 0
    np.testing.assert_allclose(u.grad(x), -x, atol=0.1)
    tn.save(u, tmp_path / "u.npz")
    for copy in (tn.load(tmp_path / "u.npz"), pickle.loads(pickle.dumps(u))):
        assert copy.report == u.report and copy(x[0]) == u(x[0]) and np.array_equal(copy.grad(x), u.grad(x))


def test_a_rate_a_source_and_a_boundary_together():
    """u = exp(x) solves u'' / 2 - (1 + x^2) u + (1 / 2 + x^2) exp(x) = 0."""
    terms = {"boundary": np.exp, "rate": lambda x, t: 1 + x**2, "source": lambda x: (0.5 + x**2) * np.exp(x)}
    u = solve_exit(BROWNIAN, interval, starts=np.linspace(-1.2, 1.2, 50)[:, None], **terms, **QUICK)
    np.testing.assert_allclose(u(LINE), np.exp(LINE[:, 0]), atol=0.03)


def test_discounted_paths_need_not_leave():
    sde = SDE(lambda x, t: -x, 1.0, 1)
    u = solve_exit(sde, lambda x: np.ones(len(x)), (-1, 1), source=lambda x: x, rate=2, scheme="weak2", **QUICK)
    np.testing.assert_allclose(u(LINE), LINE[:, 0] / 3, atol=0.01)


@pytest.mark.parametrize("b", [lambda x: x - 1, lambda x: x > 1])
def test_the_committor_with_a_drift(b):
    q = committor(SDE(lambda x, t: np.ones_like(x), 1.0, 1), lambda x: x < -1, b, (-2, 2), **QUICK)
    np.testing.assert_allclose(q(LINE), np.expm1(-2 * (LINE[:, 0] + 1)) / np.expm1(-4), atol=0.03)
    assert 0 <= q([-5.0]) < 0.02 and 0.98 < q([5.0]) <= 1


def test_unfinished_paths_are_reported_and_not_dropped():
    with pytest.warns(AccuracyWarning, match="had not left the region by t_max = 1.5"):
        u = solve_exit(BROWNIAN, interval, (-1, 1), source=1, t_max=1.5, **QUICK)
    assert u.report.unfinished / 2000 == pytest.approx(8 / np.pi**2 * np.exp(-1.5 * np.pi**2 / 8), abs=0.03)
    assert u([0.0]) == pytest.approx(1, abs=0.06)  # cut short, the paths would give 0.84


def test_a_solution_that_rests_on_few_paths_says_so():
    with pytest.warns(AccuracyWarning, match="effective paths"):
        solve_exit(BROWNIAN, interval, (-0.1, 0.1), boundary=1, rate=100, **QUICK)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"starts": [[2.0], [3.0]]}, ValueError, "none of the start points"),
        ({"domain": None}, TypeError, "give a domain"),
        ({"source": 0}, ValueError, "source=1"),
        ({"source": lambda x, t: np.sin(t)}, ValueError, "source depends on time"),
        ({"sde": SDE(lambda x, t: -t * x, 1.0, 1)}, ValueError, "drift depends on time"),
        ({"boundary": lambda x: x / np.linalg.norm(x)}, ValueError, "boundary gives another value"),
        ({"t_max": 0.1}, SimulationError, "have not left the region by t_max"),
        ({"rate": -2000}, SimulationError, "too negative"),
    ],
)
def test_bad_problems_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        solve_exit(**{"sde": BROWNIAN, "inside": interval, "domain": (-1, 1), "source": 1, **QUICK, **arguments})
