"""Solve the forward equation for a chain of coupled double wells, and compare the density with particles."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer sites and paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n_paths = (3, 10_000) if args.quick else (8, 100_000)
settings = {"degree": 14, "max_rank": 8} if args.quick else {}

sde = markov.GinzburgLandau(shape=(d,), lam=1 / (d + 1), beta=1.0)
op = markov.learn_operator(sde, domain=(-2, 2), t=0.5, dt=5e-3, n_paths=n_paths, **settings)

# One operator serves every initial density in its box: here, two Gaussian clouds.
figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
for row, centre in zip(axes, (-0.1, 0.5), strict=True):
    p = op.forward(tn.Separable(lambda x, centre=centre: np.exp(-((x - centre) ** 2) / (2 * 0.35**2))))

    starts = np.random.default_rng(1).normal(centre, 0.35, (n_paths, d))
    particles = markov.simulate(sde, starts, t=0.5, dt=5e-3, seed=2)
    mean_gap = np.abs(p.mean() - particles.mean(axis=0)).max()
    covariance_gap = np.abs(p.cov() - np.cov(particles.T)).max()
    print(
        f"start at {centre:+}: means within {mean_gap:.3f} of the particles', covariances within {covariance_gap:.3f}"
    )

    for ax, sites in zip(row, (0, d // 2, [d // 2, d // 2 + 1]), strict=True):
        tn.plotting.plot_marginal(p, sites, particles, ax).set_title(f"site {sites}, from a cloud at {centre}")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "forward_equation.png", dpi=110)
