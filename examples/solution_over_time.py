"""Follow u(x, t) through time, from one batch of paths of a coupled Ornstein-Uhlenbeck chain."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import treenet as tn
from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer sites and paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n_paths = (3, 8000) if args.quick else (16, 60_000)

A = 3 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)
sde = markov.OrnsteinUhlenbeck(A, sigma=1.5)
recorded = [0, 0.1, 0.25, 0.5, 1]  # closest where the solution changes fastest
ev = markov.learn_evolution(sde, domain=(-1.5, 1.5), times=recorded, dt=5e-3, n_paths=n_paths)
u = ev.backward(tn.Additive(lambda y: (y - 1) ** 2 / d))  # u(x, t) = E[f(X_1) | X_t = x]


def exact(x, t):
    decay = expm(-A * (1 - t))
    covariance = 1.5**2 / 2 * np.linalg.solve(A, np.eye(d) - decay @ decay)
    return ((x @ decay - 1) ** 2).mean(axis=-1) + np.trace(covariance) / d


x = np.random.default_rng(1).uniform(-1.5, 1.5, (500, d))
for t in (0, 0.25, 0.5, 0.6, 0.75, 0.9, 1):
    print(f"t = {t:<4}: mean relative error {np.abs(u(x, t) / exact(x, t) - 1).mean():.2%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
s, times = np.linspace(-1, 1, 9), np.linspace(0, 1, 41)
line = np.outer(s, np.ones(d))
for t in (0, 0.5, 0.75, 0.9, 1):
    (curve,) = left.plot(s, u(line, t), label=f"t = {t}")
    left.plot(s, exact(line, t), ".", color=curve.get_color())
left.set(xlabel="s, for x = (s, ..., s)", ylabel="u(x, t)", title="lines: the evolution; dots: the closed form")
for start in line[::2]:
    (curve,) = right.plot(times, u(start, times), label=f"s = {start[0]}")
    right.plot(times[::2], [exact(start, t) for t in times[::2]], ".", color=curve.get_color())
right.vlines(1 - ev.times, 0, 4, color="0.85", zorder=0)
right.set(xlabel="t", title="grey: the times that have an operator")
left.legend(frameon=False)
right.legend(frameon=False, loc="upper left")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "solution_over_time.png", dpi=110)
