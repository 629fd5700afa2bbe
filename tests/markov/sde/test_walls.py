"""Reflecting walls against closed forms."""

import numpy as np
import pytest
from scipy import stats

from treenet.errors import SimulationError
from treenet.markov import SDE, Langevin, simulate


def square_root_process(sigma, **options):
    return SDE(lambda x, t: 2 * (0.04 - x), lambda x, t: sigma * np.sqrt(x), 1, **options)


@pytest.mark.parametrize("scheme", ["euler", "weak2", "tamed"])
def test_reflected_brownian_motion_is_exact_for_any_step(scheme):
    sde = SDE(lambda x, t: 0 * x, 1.0, 3, reflect=[(0, None), (-0.1, 0.1), None])
    ends = simulate(sde, np.zeros((10_000, 3)), dt=0.5, scheme=scheme)
    for column, law in zip(ends.T, [stats.halfnorm, stats.uniform(-0.1, 0.2), stats.norm], strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3


def test_a_drift_towards_a_wall_gives_the_exponential_law():
    ends = simulate(Langevin(np.ones_like, 2.0, 4, reflect=(0, np.inf)), np.full((2000, 4), 0.5), 4.0, 0.005)
    assert stats.kstest(ends.ravel(), stats.expon(scale=0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("scheme", ["euler", "weak2", "tamed"])
@pytest.mark.parametrize("sigma", [0.3, 1.0])
def test_a_square_root_process_stays_positive_and_keeps_its_moments(sigma, scheme):
    """With the larger noise it touches zero all the time, where mirroring alone would raise its mean."""
    ends = simulate(square_root_process(sigma, reflect=(0, np.inf)), np.full((40_000, 1), 0.04), dt=0.02, scheme=scheme)
    variance = 0.01 * sigma**2 * (1 - np.exp(-4))
    assert ends.min() >= 0
    assert ends.mean() == pytest.approx(0.04, abs=4 * np.sqrt(variance / len(ends)))
    assert ends.var() == pytest.approx(variance, rel=0.12)


def test_a_square_root_process_without_a_wall_is_told_to_get_one():
    with pytest.raises(SimulationError, match=r"diffusion returned NaN at the finite state x = \[-.*reflect="):
        simulate(square_root_process(1.0), np.full((100, 1), 0.04), dt=0.01)


def test_walls_are_read_and_checked():
    assert square_root_process(1.0, reflect=(None, np.inf)).reflect is None
    assert square_root_process(1.0, reflect=(0, None)).reflect.tolist() == [[0, np.inf]]
    with pytest.raises(ValueError, match="reflect"):
        square_root_process(1.0, reflect=(1, 0))
    with pytest.raises(ValueError, match="row 1, column 0, beyond the reflecting walls"):
        simulate(square_root_process(1.0, reflect=(0, 1)), [[0.5], [-0.1]])
