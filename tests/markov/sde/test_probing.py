"""Drifts and diffusions as users write them: wrongly, for one point, or compiled."""

import os
import subprocess
import sys

import numpy as np
import pytest

import treenet as tn
from treenet.errors import SimulationError
from treenet.markov import SDE, Langevin, simulate


def paths(sde, n=10):
    return simulate(sde, np.ones((n, sde.dim)), 0.1, 0.01, seed=1)


def oscillator(x, t):
    return np.array([x[1], -x[0]])


@pytest.mark.parametrize("n", [1, 2, 10])
@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (SDE(oscillator, 1.0, 2), "tn.pointwise"),
        (SDE(lambda x, t: -x / np.linalg.norm(x), 1.0, 2), "drift gives another value"),
        (SDE(lambda x, t: np.roll(x, 1) - x, 1.0, 4), "drift gives another value"),
        (SDE(lambda x, t: np.ones((2, 2)) @ x, 1.0, 2), "single point"),
        (SDE(lambda x, t: -x if x > 0 else x, 1.0, 1), "single point"),
        (SDE(lambda t, x: -x, 1.0, 2), r"take \(t, x\)"),
        (SDE(lambda t, y: t - y, 1.0, 2, time_dependent=True), r"take \(t, x\)"),
        (SDE(lambda x: -x, 1.0, 2), "two arguments"),
        (SDE(lambda x, k=2.0: -k * x, 1.0, 2), "would get the time as its 'k'"),
        (SDE(lambda x, t: None, 1.0, 2), "returned None"),
        (SDE(lambda x, t: -x, lambda x, t: np.sqrt(np.sum(x * x)), 2), "diffusion gives another value"),
        (SDE(lambda x, t: -x, lambda t, x: x, 2), r"diffusion seems to take \(t, x\)"),
        (Langevin(lambda x: x * (np.sum(x * x) - 1), 1.0, 3), "grad_potential gives another value"),
        (Langevin(lambda x, t: x, 1.0, 3), "points alone"),
    ],
)
def test_a_callable_that_is_written_wrongly_is_refused(sde, message, n):
    with pytest.raises((TypeError, ValueError), match=message):
        paths(sde, n)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, t: np.column_stack([x[:, 1], -x[:, 0]]),
        lambda state, _: state[:, ::-1] * [1, -1],
        lambda *arguments: arguments[0][:, ::-1] * [1, -1],
        lambda x, t=0.0, k=1.0: k * x.astype(np.float32) @ np.float32([[0, -1], [1, 0]]),
        tn.pointwise(oscillator),
    ],
)
def test_every_right_way_to_write_a_drift_gives_the_same_paths(drift):
    expected = paths(SDE(lambda x, t: x @ [[0, -1], [1, 0]], 1.0, 2))
    np.testing.assert_allclose(paths(SDE(drift, 1.0, 2)), expected, atol=1e-6)


@pytest.mark.parametrize("scheme", ["euler", "weak2", "tamed"])
def test_a_nan_at_a_finite_state_is_reported_with_the_state(scheme):
    sde = SDE(lambda x, t: np.where(x < 1.6, 1.0, np.nan), 0.0, 1)
    with pytest.raises(SimulationError, match=r"drift returned NaN at the finite state x = \[1\.[67]"):
        simulate(sde, [1.0], 2.0, 0.25, scheme=scheme)


def test_an_inlined_or_recompiled_drift_is_the_one_that_runs():
    numba = pytest.importorskip("numba")
    scope = {"RATE": 1.0}
    drift = numba.njit(eval("lambda x, t: -RATE * x", scope))
    for rate in (1.0, 3.0):
        scope["RATE"] = rate
        drift.recompile()
        assert paths(SDE(drift, 0.0, 1)) == pytest.approx((1 - 0.01 * rate) ** 10)
    assert paths(SDE(numba.njit(inline="always")(lambda x, t: -x), 0.0, 1)) == pytest.approx(0.99**10)


def test_a_wrapped_parallel_drift_does_not_abort_the_process():
    pytest.importorskip("numba")
    code = """if True:
        import numba, numpy as np
        from treenet.markov import SDE, simulate
        table = {"drift": numba.njit(parallel=True)(lambda x: -x)}
        print(simulate(SDE(lambda x, t: table["drift"](x), 0.0, 2), np.ones((200_000, 2)), 0.1, 0.01).mean())
    """
    env = {**os.environ, "NUMBA_THREADING_LAYER": "workqueue", "TREENET_NUM_THREADS": "3"}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, env=env)
    assert float(done.stdout) == pytest.approx(0.99**10)
