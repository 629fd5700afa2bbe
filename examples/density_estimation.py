"""Estimate the density of skewed, curved and categorical columns with no settings, then sample conditionals."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import treenet as tn
from treenet.plotting import plot_marginal

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use 3,000 samples")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
n = 3_000 if args.quick else 30_000

# A class shifts a position; a height is a parabola in the position; an energy is log-normal around the height.
rng = np.random.default_rng(0)
label = rng.integers(2, size=2 * n)
position = rng.normal(2 * label - 1, 0.6)
height = rng.normal(position**2, 0.4)
energy = 1000 * rng.lognormal(height / 2, 0.5)
train, test = np.split(np.column_stack([position, height, energy, label]), 2)
exact = np.log(0.5) + stats.norm.logpdf(position, 2 * label - 1, 0.6) + stats.norm.logpdf(height, position**2, 0.4)
exact += stats.lognorm.logpdf(energy, 0.5, scale=1000 * np.exp(height / 2))

p = tn.fit_density(train)
print(p, p.report, sep="\n")
print(f"held-out log likelihood {p.logpdf(test).mean():.3f}, of the true density {exact[n:].mean():.3f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
plot_marginal(p, [0, 1], train, ax=left).set(title="Fit (contours) and data", xlabel="position", ylabel="height")
draws = p.sample(4000, seed=1)
middle.scatter(draws[:, 0], draws[:, 2], c=draws[:, 3], s=3, cmap="coolwarm")
middle.set(title="Draws, coloured by class", xlabel="position", ylabel="energy", yscale="log", ylim=(1e2, 1e5))

grid = np.linspace(-2.5, 2.5, 401)
prior = stats.norm.pdf(grid, -1, 0.6) + stats.norm.pdf(grid, 1, 0.6)
for given in (0.0, 2.5):
    right.hist(
        p.condition({1: given}).sample(20_000)[:, 0], grid[::4], density=True, alpha=0.6, label=f"height {given}"
    )
    posterior = prior * stats.norm.pdf(given, grid**2, 0.4)
    right.plot(grid, posterior / (posterior.sum() * (grid[1] - grid[0])), "k", linewidth=1)
right.set(title="Conditional draws and the exact law (lines)", xlabel="position")
right.legend()
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "density_estimation.png", dpi=120)
