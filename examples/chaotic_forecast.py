"""Forecast Lorenz's noisy 40-variable weather model from any state, with one operator."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer variables and paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n_paths, n_check = (8, 3000, 200) if args.quick else (40, 60_000, 2000)


def drift(x, t):
    return (np.roll(x, -1, axis=1) - np.roll(x, 2, axis=1)) * np.roll(x, 1, axis=1) - x + 8


sde, box, t, dt = markov.SDE(drift, diffusion=1.5, dim=d), (-5, 10), 0.25, 0.005
op = markov.learn_operator(sde, box, t, dt, n_paths)
print(op.quality)

starts = np.random.default_rng(0).uniform(*box, (100, d))
ends = markov.simulate(sde, np.repeat(starts, n_check, axis=0), t, dt).reshape(len(starts), n_check, d)
figure, axes = plt.subplot_mosaic("aa;bc", figsize=(9, 7.5), layout="constrained")

low, high = np.quantile(op.sample(starts[0], 4000), [0.05, 0.95], axis=0)
axes["a"].plot(starts[0], color="0.7", linestyle=":", label="start")
axes["a"].fill_between(range(d), low, high, alpha=0.3, label="operator, 90% of the ends")
axes["a"].plot(op.mean(starts[0]), label="operator, mean")
axes["a"].plot(ends[0].mean(axis=0), "k.", label="Monte Carlo, mean")
axes["a"].set(xlabel="site", ylabel="value", title=f"One forecast, {t} ahead")
axes["a"].legend(ncols=4, loc="upper center", fontsize="small")
axes["a"].margins(y=0.2)

questions = {
    "b": ("share of the sites above 8", tn.Additive(lambda y: (y > 8) / d)),
    "c": ("chance that sites 0 and 1 are both positive", tn.Separable(dict.fromkeys([0, 1], lambda y: y > 0))),
}
for panel, (name, f) in questions.items():
    u, reference = op.backward(f)(starts), f(ends.reshape(-1, d)).reshape(len(starts), -1).mean(axis=1)
    print(f"{name}: off by {np.std(u - reference) / reference.std():.1%} of its spread over the starts")
    axes[panel].plot(reference, u, ".")
    axes[panel].axline((reference.mean(), reference.mean()), slope=1, color="black", linewidth=0.8)
    axes[panel].set(title=name, xlabel="Monte Carlo", ylabel="operator")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "chaotic_forecast.png", dpi=100)
