"""Price options that are knocked out if a basket of assets ever falls to a barrier, at any spot prices."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer assets and paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n_paths, n_check = (2, 4000, 500) if args.quick else (5, 200_000, 40_000)

rate, strike, barrier, dt = 0.03, 100.0, 90.0, 0.02
mixing = np.linspace(0.15, 0.25, d)[:, None] * np.linalg.cholesky(0.4 + 0.6 * np.eye(d))
sde = markov.SDE(lambda s, t: rate * s, lambda s, t: s[:, :, None] * mixing, dim=d)


def above_barrier(s):
    return s.mean(axis=1) - barrier


op = markov.learn_operator(sde, (80, 120), t=1.0, dt=dt, n_paths=n_paths, rate=rate, inside=above_barrier)
print(op)
payoffs = {
    "1 if never knocked out": tn.Separable({}),
    "a call on each asset": tn.Additive(lambda s: np.maximum(s - strike, 0) / d),
    "basket call": lambda s: np.maximum(s.mean(axis=1) - strike, 0),
}

# Spot prices on a line along which the basket rises and the assets stay apart.
levels, checked = np.linspace(86, 114, 57), np.linspace(92, 112, 6)
apart = np.linspace(-4, 4, d)
paths = [markov.first_exit(sde, np.tile(s + apart, (n_check, 1)), above_barrier, t_max=1.0, dt=dt) for s in checked]

figure, axes = plt.subplots(2, len(payoffs), figsize=(12, 6.5), sharex=True, layout="constrained")
for (top, bottom), (name, payoff) in zip(axes.T, payoffs.items(), strict=True):
    price = op.backward(payoff, n_samples=n_check)
    reference = np.array([np.exp(-rate) * np.mean(payoff(own.points) * ~own.exited) for own in paths])
    error = np.abs(price(checked[:, None] + apart) - reference).mean()
    print(f"{name:>24}: mean price {reference.mean():6.3f}, mean error {error / reference.mean():.1%}")
    top.plot(levels, price(levels[:, None] + apart), label="operator")
    top.plot(checked, reference, "k.", label="Monte Carlo")
    top.set(title=name, ylabel="price")
    bottom.plot(levels, price.grad(levels[:, None] + apart).sum(axis=1))
    bottom.set(xlabel="basket", ylabel="derivative in the basket")
axes[0, 0].legend()
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "barrier_option.png", dpi=100)
