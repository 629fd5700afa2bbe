"""What `Dynamics` keeps in a file and in a pickle."""

import pickle
import sys

import numpy as np
import pytest

import treenet as tn
from treenet.markov import SDE, Dynamics, OrnsteinUhlenbeck, simulate

LINEAR, X = OrnsteinUhlenbeck(np.eye(2), 1.0), np.ones((5, 2))


def reloaded(dynamics, folder):
    tn.save(dynamics, folder / "dynamics.npz")
    return tn.load(folder / "dynamics.npz")


def test_the_scheme_is_saved_and_old_files_mean_euler(tmp_path):
    loaded = reloaded(Dynamics(LINEAR, 0, 1, 0.1, scheme="weak2"), tmp_path)
    np.testing.assert_array_equal(loaded.advance(X, 1), simulate(LINEAR, X, 1, 0.1, 1, scheme="weak2"))
    assert Dynamics.from_state({"sde": LINEAR, "t0": 0, "t": 1, "dt": 0.1}).scheme == "euler"


def test_code_that_was_not_saved_is_never_taken_for_none(tmp_path):
    loaded = reloaded(Dynamics(LINEAR, 0, 1, 0.1, rate=0.5, inside=lambda x: x[:, 0]), tmp_path)
    assert loaded.killed and loaded.rate == 0.5 and loaded.dropped == ("inside",)
    with pytest.raises(ValueError, match="inside was Python code"):
        loaded.follow(X, 1)


def test_a_lambda_is_pickled_by_value_or_else_left_out(monkeypatch):
    pytest.importorskip("cloudpickle")
    dynamics = Dynamics(SDE(lambda x, t: -x, 1.0, 2, reflect=(0, 2)), 0, 1, 0.1)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(dynamics)).advance(X, 1), dynamics.advance(X, 1))
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    assert pickle.loads(pickle.dumps(dynamics)).sde is None
