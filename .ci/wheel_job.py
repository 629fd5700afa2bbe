"""The main job on an installed wheel without extras: `learn` saves an operator, `check` loads it in a new process."""

import sys
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import treenet as tn

DIM, TIME = 6, 0.5


def learn() -> None:
    from treenet import markov

    sde = markov.OrnsteinUhlenbeck(np.eye(DIM), 1.0)
    tn.save(markov.learn_operator(sde, domain=(-2, 2), t=TIME, dt=0.005, n_paths=20_000, seed=0), "operator.npz")


def check() -> None:
    """Nothing here imports markov, so the operator's type has to come through the wheel's entry point."""
    x = np.random.default_rng(0).uniform(-2, 2, (200, DIM))
    exact = ((np.exp(-TIME) * x - 1) ** 2).mean(axis=1) + (1 - np.exp(-2 * TIME)) / 2
    u = tn.load("operator.npz").backward(tn.Additive(lambda y: (y - 1) ** 2 / DIM))
    error = np.abs(u(x) / exact - 1).mean()
    print(f"mean relative error against the closed form: {error:.2%}")
    assert error < 0.03


if __name__ == "__main__":
    assert Path(tn.__file__).is_relative_to(sys.prefix), f"{tn.__file__} is not the installed copy"
    assert files("treenet").joinpath("py.typed").is_file()
    assert not any(find_spec(extra) for extra in ("numba", "matplotlib", "dask", "pandas"))
    {"learn": learn, "check": check}[sys.argv[1]]()
