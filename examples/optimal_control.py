"""Steer a noisy system out of a well at the least cost, by a logarithm that makes the problem linear.

For dX = (b(X) + a) dt + dB, the least mean of the integral of c(X) + |a|^2 / 2 until the exit is -log u, where
u(x) = E[exp(-integral of c)] over paths with no control. The best control is a = grad u / u.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use two dimensions and few paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n_paths, trials, dt = (2, 1500, 300, 0.02) if args.quick else (6, 30_000, 2000, 5e-3)
stiffness = np.linspace(1, 3, d)


def inside(x):
    return 1 - np.abs(x[:, 0])


def waiting_cost(x):
    return 1 + x[:, 1] ** 2


free = markov.SDE(lambda x, t: -stiffness * x, 1.0, d)
u = markov.solve_exit(free, inside, domain=(-1, 1), boundary=1, rate=waiting_cost, dt=dt, n_paths=n_paths)
print(u.report)


def feedback(x):
    return u.grad(x) / np.maximum(u(x), 0.01)[:, None]


def costs(control):
    """What paths from the origin pay. The cost so far rides along as one more coordinate, which has no noise."""

    def drift(state, t):
        x = state[:, :d]
        a = control(x)
        return np.column_stack([a - stiffness * x, waiting_cost(x) + (a * a).sum(axis=1) / 2])

    sde = markov.SDE(drift, [1.0] * d + [0.0], d + 1)
    return markov.first_exit(sde, np.zeros((trials, d + 1)), inside, t_max=100.0, dt=dt).points[:, d]


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, control in {"no control": np.zeros_like, "feedback": feedback}.items():
    paid = costs(control)
    print(f"{name}: mean cost {paid.mean():.3f} +- {paid.std() / np.sqrt(trials):.3f}")
    right.hist(paid, np.linspace(0, 6, 40), alpha=0.6, label=f"{name}: mean {paid.mean():.2f}")
print(f"the least cost, -log u: {-np.log(u(np.zeros(d))):.3f}")
right.set(xlabel="cost from the origin", ylabel="paths")
right.legend(frameon=False)

first, second = np.meshgrid(np.linspace(-0.95, 0.95, 16), np.linspace(-0.95, 0.95, 16))
plane = np.column_stack([first.ravel(), second.ravel(), np.zeros((first.size, d - 2))])
figure.colorbar(left.contourf(first, second, -np.log(u(plane)).reshape(first.shape)), label="least cost")
left.quiver(*plane.T[:2], *feedback(plane).T[:2], color="white")
left.set(title="the feedback", xlabel="$x_0$", ylabel="$x_1$")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "optimal_control.png", dpi=100)
