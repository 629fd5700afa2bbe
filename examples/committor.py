"""The committor of a Ginzburg-Landau chain: the chance that it reaches its positive state first."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a short chain and few paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n_paths, repeats, dt = (3, 1000, 50, 5e-3) if args.quick else (8, 20_000, 400, 2e-3)

# The chain is in a state once its average passes -0.6 or 0.6.
sde = markov.GinzburgLandau((d,), lam=0.03, beta=0.5)
q = markov.committor(
    sde, lambda x: -0.6 - x.mean(axis=1), lambda x: x.mean(axis=1) - 0.6, domain=(-1, 1), dt=dt, n_paths=n_paths
)
print(q.report)


def monte_carlo(points):
    exits = markov.first_exit(
        sde, np.repeat(points, repeats, axis=0), lambda x: 0.6 - np.abs(x.mean(axis=1)), t_max=100.0, dt=dt
    )
    print(exits)
    return (exits.points.mean(axis=1) > 0).reshape(-1, repeats).mean(axis=1)


x = np.random.default_rng(0).uniform(-1, 1, (100, d))
x = x[np.abs(x.mean(axis=1)) < 0.6]
levels = np.linspace(-0.55, 0.55, 23)
flat = np.outer(levels, np.ones(d))
reference = monte_carlo(x)
noise = np.sqrt(np.mean(reference * (1 - reference)) / (repeats - 1))
print(f"rms gap to Monte Carlo {np.sqrt(np.mean((q(x) - reference) ** 2)):.3f}, of which its own noise is {noise:.3f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
left.plot(reference, q(x), ".")
left.axline((0, 0), slope=1, color="black", linewidth=0.8)
left.set(title="random starts", xlabel="Monte Carlo", ylabel="committor")
middle.plot(levels, q(flat), label="committor")
middle.plot(levels, monte_carlo(flat), "k.", label="Monte Carlo")
middle.set(title="flat starts", xlabel="s, for the start (s, ..., s)")
middle.legend(frameon=False)
right.bar(range(d), q.grad(x).mean(axis=0))
right.set(title="which sites decide", xlabel="site", ylabel="mean gradient")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "committor.png", dpi=100)
