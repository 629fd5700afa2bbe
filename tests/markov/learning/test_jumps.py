"""The model of jumps between states, against the Markov chains that made the data."""

from types import SimpleNamespace

import numpy as np
import pytest

import treenet as tn
from treenet.data import Samples
from treenet.markov.learning.jumps import fit_jumps, keeps_time_better
from treenet.markov.learning.noise import Frame

PLACES = np.array([[-2.0, 0.0], [2.0, 0.0], [0.0, 3.0]])
BOX = [tn.Legendre(2, (-5, 5))] * 2
FRAME = Frame(tn.Tree.chain(2), BOX, BOX, np.array([[-5.0, 5.0]] * 2))


def problem_of(jumps, starts, n=20_000):
    rng = np.random.default_rng(0)
    now = rng.choice(3, n, p=starts)
    later = (rng.random((n, 1)) > np.cumsum(jumps, axis=1)[now]).sum(axis=1)
    rows = np.hstack([PLACES[now], PLACES[later]]) + 0.2 * rng.normal(size=(n, 4))
    return SimpleNamespace(d=2, uniform=False, seed=np.random.SeedSequence(0), samples=Samples(rows))


def reversible(rate):
    """The last state has a hundredth of the weight, and is left at this rate."""
    return np.array([[0.9 - rate / 49.5, 0.1, rate / 49.5], [0.1, 0.9, 0], [rate, 0, 1 - rate]]), [0.495, 0.495, 0.01]


CHAINS = {
    "balanced": (np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]]), np.full(3, 1 / 3)),
    "far from equilibrium": (np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]]), [0.6, 0.2, 0.2]),
    "circling": (0.85 * np.eye(3) + 0.15 * np.roll(np.eye(3), 1, axis=1), np.full(3, 1 / 3)),
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_chain_is_recovered_whether_or_not_time_can_be_reversed(name):
    ends = fit_jumps(FRAME, problem_of(*CHAINS[name])).draw(PLACES, 20_000, np.random.SeedSequence(1))
    found = np.linalg.norm(ends[:, :, None] - PLACES, axis=3).argmin(axis=2)
    np.testing.assert_allclose((found[..., None] == np.arange(3)).mean(axis=1), CHAINS[name][0], atol=0.025)


def test_a_rival_that_leaves_a_rare_state_too_soon_is_told_from_a_right_one():
    problem = problem_of(*reversible(0.1), 60_000)
    jumps, hasty = fit_jumps(FRAME, problem), fit_jumps(FRAME, problem_of(*reversible(0.3), 60_000))
    assert keeps_time_better(jumps, hasty, problem)
    assert not keeps_time_better(hasty, jumps, problem)
    assert not keeps_time_better(jumps, fit_jumps(FRAME, problem_of(*reversible(0.1), 50_000)), problem)
