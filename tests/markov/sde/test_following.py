"""First exits, discounts and sources against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from treenet.errors import SimulationError
from treenet.markov import SDE, first_exit
from treenet.markov.sde.following import follow
from treenet.markov.sde.walkers import Hedge


def brownian(d, diffusion=1.0, **options):
    return SDE(lambda x, t: 0 * x, diffusion, d, **options)


def ball(x):
    return 1 - np.linalg.norm(x, axis=1)


def assert_mean(values, exact, bias=0.0):
    assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(values)) + bias


@pytest.mark.parametrize(
    "inside",
    [lambda x: 1 - x[:, 0], lambda x: x[:, 0] < 1, lambda x: 1e-6 * (np.e - np.exp(x[:, 0]))],
    ids=["distance", "boolean", "curved"],
)
def test_crossings_between_steps_are_counted(inside):
    """Looking at the ends of these steps alone would find 0.24 in place of 0.32."""
    sde = brownian(2, [[0.6, 0.8], [2.0, 0.0]])
    exits = first_exit(sde, np.zeros((40_000, 2)), inside, t_max=1.0, dt=0.1)
    for t in (0.5, 1.0):
        assert_mean(exits.exited & (exits.times <= t), 2 * stats.norm.sf(t**-0.5))
    np.testing.assert_allclose(exits.points[exits.exited, 0], 1, atol=1e-9)
    assert np.all(exits.times[~exits.exited] == 1) and np.all(exits.points[~exits.exited, 0] < 1)


def test_each_face_of_a_corner_absorbs():
    exits = first_exit(brownian(4), np.ones((30_000, 4)), lambda x: x.min(axis=1), t_max=1.0, dt=0.05)
    assert_mean(~exits.exited, (1 - 2 * stats.norm.sf(1)) ** 4)


@pytest.mark.parametrize("dt", [0.02, 0.005])
def test_the_bias_of_the_exit_time_from_a_ball_is_of_the_order_of_the_step(dt):
    exits = first_exit(brownian(3), np.zeros((20_000, 3)), ball, t_max=1e6, dt=dt)
    assert exits.exited.all()
    assert_mean(exits.times, 1 / 3, bias=dt / 2)  # without the correction it is 0.4 sqrt(dt)


def test_a_region_thinner_than_a_step_gets_shorter_steps():
    exits = first_exit(brownian(1), np.full((20_000, 1), 0.5), lambda x: x * (2 - x), t_max=100.0, dt=4.0)
    assert_mean(exits.points[:, 0] > 1, 0.25)
    assert_mean(exits.times, 0.75, bias=0.03)


def test_a_wall_and_a_region_together():
    exits = first_exit(brownian(1, reflect=(0, None)), np.zeros((10_000, 1)), lambda x: 1 - x, t_max=50.0, dt=0.02)
    assert_mean(exits.times, 1.0, bias=0.01)


def test_work_stops_when_the_paths_have_left():
    rows = []
    sde = SDE(lambda x, t: rows.append(len(x)) or np.ones_like(x), 0.0, 1)
    exits = first_exit(sde, np.linspace(0, 1.5, 100)[:, None], lambda x: 1 - x, t_max=1e9, dt=0.01, t0=2.0)
    np.testing.assert_allclose(exits.times, 2 + np.maximum(1 - np.linspace(0, 1.5, 100), 0), atol=1e-9)
    assert sum(rows) < 5000


def test_one_start_gives_one_exit():
    exits = first_exit(brownian(2), [0.0, 0.0], ball, t_max=50.0, dt=0.01)
    assert exits.exited and exits.points.shape == (2,) and np.ndim(exits.times) == 0


def test_one_seed_gives_one_result_anywhere(monkeypatch):
    arguments = brownian(300), np.zeros((900, 300)), ball
    alone = first_exit(*arguments, t_max=1.0, seed=5)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(first_exit(*arguments, t_max=1.0, seed=5, executor=pool).points, alone.points)


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_discount_and_the_source_of_a_quadratic_rate(mirrored):
    """Cameron and Martin's formula. With the rate as the source, what is earned is what is discounted away."""

    def rate(x, t):
        return x[:, 0] ** 2 / 2

    paths = follow(brownian(1), np.zeros((10_000, 1)), [0.5, 1], dt=0.02, rate=rate, source=rate, mirrored=mirrored)
    for weights, t in zip(paths.weights, [0.5, 1], strict=True):
        assert_mean(weights[0] if mirrored else weights, np.cosh(t) ** -0.5)
    np.testing.assert_allclose(paths.income, 1 - paths.weights, atol=2e-3)
    if mirrored:
        np.testing.assert_array_equal(paths.points[:, 0], -paths.points[:, 1])


def test_terms_see_absolute_time():
    paths = follow(brownian(1), [[0.0]], [2.0, 3.0], t0=1.0, dt=0.01, rate=0.5, source=lambda x, t: np.exp(t / 2))
    np.testing.assert_allclose(paths.weights[:, 0], np.exp([-0.5, -1]))
    np.testing.assert_allclose(paths.income[:, 0], np.exp(0.5) * np.array([1, 2]))


def test_the_discount_stops_at_the_exit():
    paths = follow(brownian(1), np.zeros((10_000, 1)), [0.5, 30.0], dt=0.02, rate=2.0, inside=ball)
    np.testing.assert_allclose(paths.log_discount[-1], -2 * paths.stop_times)
    assert_mean(np.exp(paths.log_discount[-1]), 1 / np.cosh(2))


@pytest.mark.parametrize(
    ("inside", "error", "message"),
    [
        (lambda x: -ball(x), ValueError, "none of the start points"),
        (lambda x: 1 - np.linalg.norm(x), ValueError, "axis=1"),
        (lambda x: 1 - x[0], ValueError, "single point"),
        (lambda x, t: ball(x), TypeError, "points alone"),
        (lambda x: np.sqrt(ball(x)), SimulationError, "inside returned NaN at the finite state"),
        (None, TypeError, "inside must be a callable"),
    ],
)
def test_a_bad_region_is_named(inside, error, message):
    with pytest.raises(error, match=message):
        first_exit(brownian(2), np.zeros((50, 2)), inside, t_max=1.0, dt=0.01)


def test_a_hedge_by_the_true_gradient_accounts_for_the_noise_and_a_wrong_one_adds_no_bias():
    def luck_and_times(gradient):
        paths = follow(brownian(1), np.zeros((3000, 1)), [30.0], dt=0.01, inside=ball, hedge=Hedge(gradient, 0.02))
        return paths.luck[0], paths.stop_times

    luck, times = luck_and_times(lambda x: -2 * x)
    assert np.var(times - luck) < 0.1 * np.var(times)
    assert_mean(luck_and_times(np.exp)[0], 0)
