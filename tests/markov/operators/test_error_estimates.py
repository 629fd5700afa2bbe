"""Error estimates against closed forms, and saved operators."""

import numpy as np
import pytest
from exact_operators import BOX, coupled, decaying, points, with_kernel

import treenet as tn
from treenet import markov
from treenet.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error")

SITES, TOTAL = tn.Tree.balanced(3), tn.Additive(lambda y: y)
ONE_STEP = markov.OrnsteinUhlenbeck(0.4 * np.eye(3), 0.5)  # over a step of 1: y = 0.6 x + 0.5 noise


def pairs(n):
    x = points(n, 3)
    return x, 0.6 * x + 0.5 * np.random.default_rng(1).normal(size=x.shape)


def believing(decay, sde=ONE_STEP):
    return decaying(SITES, decay, dynamics=markov.Dynamics(sde, 0, 1, 1))


@pytest.mark.parametrize("decay", [0.6, 0.4])
def test_the_estimate_finds_the_true_error_within_its_uncertainty(decay):
    exact = (decay - 0.6) ** 2  # the sum of three uniform starts has variance 1
    op = believing(decay)
    estimates = [
        op.estimate_error(TOTAL, n_points=500, paths_per_point=2 + seed % 2 * 6, seed=seed) for seed in range(40)
    ]
    scores = np.array([(estimate.mse - exact) / estimate.mse_stderr for estimate in estimates])
    assert abs(scores.mean()) < 0.5 and 0.7 < scores.std() < 1.3
    assert sum(estimate.rmse_bound < exact**0.5 for estimate in estimates) <= 3
    sharp = op.estimate_error(TOTAL, n_points=4000, paths_per_point=64)
    assert sharp.rmse == pytest.approx(exact**0.5, abs=0.025)
    assert sharp.scale == pytest.approx(decay, rel=0.05)
    assert sharp.r2 == pytest.approx(1 - (0.75 + exact) / 1.11, abs=4 * sharp.r2_stderr) and sharp.r2_stderr < 0.01


def test_every_kind_of_terminal_condition_gives_the_same_estimate():
    op = believing(0.4)
    first = op.estimate_error(TOTAL, n_points=200)
    with pytest.warns(AccuracyWarning, match="extrapolated"):
        projected = op.estimate_error(TOTAL.project(SITES, tn.Legendre(1, BOX)) + 0 * TOTAL, n_points=200)
    assert projected.mse == pytest.approx(first.mse)
    assert op.estimate_error(lambda y: y.sum(axis=1), n_points=200).mse == pytest.approx(first.mse, abs=0.005)


def test_fixed_data_give_r2_only():
    x, y = pairs(20_000)
    held = decaying(SITES, held_out=(x, y)).estimate_error(TOTAL)
    assert held.mse is held.rmse is None and "r2=0.3" in repr(held)
    assert held.r2 == pytest.approx(0.36 / 1.11, abs=3 * held.r2_stderr) and held.r2_stderr < 0.01
    given = believing(0.6).estimate_error(TOTAL, pairs=(np.vstack([x, [9, 0, 0]]), np.vstack([y, [0, 0, 0]])))
    assert (given.r2, given.n_points, given.n_flagged) == (held.r2, 20_000, 1)


def test_what_cannot_be_estimated_says_why():
    with pytest.raises(ValueError, match="pass pairs="):
        decaying(SITES).estimate_error(TOTAL)
    with pytest.raises(ValueError, match="9 starts and 8 ends"):
        decaying(SITES).estimate_error(TOTAL, pairs=(points(9, 3), points(8, 3)))
    with pytest.raises(ValueError, match="sde has dim 2"):
        believing(0.6).estimate_error(TOTAL, sde=coupled().dynamics.sde)


def test_an_sde_of_callables_is_not_saved_and_can_be_passed_again(tmp_path):
    sde = markov.SDE(lambda x, t: -0.4 * x, 0.5, 3)
    op = believing(0.4, sde)
    tn.save(op, tmp_path / "op.npz")
    loaded = tn.load(tmp_path / "op.npz")
    with pytest.raises(ValueError, match="pass it as sde="):
        loaded.estimate_error(TOTAL)
    assert loaded.estimate_error(TOTAL, sde=sde) == op.estimate_error(TOTAL)


def test_a_saved_operator_keeps_everything(tmp_path):
    parts, x = with_kernel(), points(9)
    options = {"kernel": parts.kernel, "held_out": (x, -x), "dynamics": coupled().dynamics, "choices": {"rank": 3}}
    op = markov.MarkovOperator(parts.joint, parts.tree, t=0.5, uniform_start=True, **options)
    tn.save(op, tmp_path / "op.npz")
    loaded = tn.load(tmp_path / "op.npz")
    assert (loaded.t, loaded.tree, dict(loaded.choices), repr(loaded)) == (0.5, op.tree, {"rank": 3}, repr(op))
    np.testing.assert_array_equal(loaded.mean(x), op.mean(x))
    np.testing.assert_array_equal(loaded.held_out, (x, -x))
    assert loaded.estimate_error(TOTAL, n_points=20) == op.estimate_error(TOTAL, n_points=20)
    p = coupled().forward(tn.Separable({}))
    tn.save(p, tmp_path / "p.npz")
    assert tn.load(tmp_path / "p.npz").report == p.report
