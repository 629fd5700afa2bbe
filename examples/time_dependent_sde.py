"""Particles in a trap that swings and heats up: both Kolmogorov equations of a time-dependent SDE."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer particles and paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n_paths, steps = (2, 5000, 8) if args.quick else (4, 40_000, 8)
settings = {"degree": 12, "max_rank": 8} if args.quick else {}


def drift(x, t):
    """Towards the moving trap, and towards the other particles."""
    return 1.5 * (np.sin(2 * np.pi * t) - x) + (x.mean(axis=1, keepdims=True) - x)


sde = markov.SDE(drift, lambda x, t: 1 + 0.5 * t, dim=d, time_dependent=True)
times = np.linspace(0, 1, steps + 1)
# Each start time gets a fresh batch of paths, as the dynamics from it are its own.
ev = markov.learn_evolution(sde, domain=(-1.5, 1.5), times=times, dt=0.01, n_paths=n_paths, **settings)

centre = tn.Additive(lambda y: y / d)
u, fine = ev.backward(centre), np.linspace(0, 1, 41)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
checks, gaps = np.linspace(0, 0.9, 10), []
for s in (-1, 0, 1):
    starts = np.full((n_paths // 4, d), s)
    reference = [centre(markov.simulate(sde, starts, t=1, dt=0.01, seed=1, t0=t)).mean() for t in checks]
    (curve,) = left.plot(fine, u(starts[0], fine), label=f"x = ({s}, ..., {s})")
    left.plot(checks, reference, "o", color=curve.get_color())
    gaps.append(np.abs(u(starts[0], checks) - reference))
print(f"backward: u is {np.mean(gaps):.3f} from Monte Carlo on average, and at most {np.max(gaps):.3f}")
left.set(xlabel="t", ylabel="expected centre at time 1, from x at time t", title="backward (dots: Monte Carlo)")
left.legend(frameon=False)

p = ev.forward(tn.Separable(lambda x: np.exp(-(x**2) / (2 * 0.3**2))))
particles = markov.simulate(sde, np.random.default_rng(2).normal(0, 0.3, (n_paths, d)), dt=0.01, times=checks)
mean, spread = np.transpose([(density.mean()[0], density.cov()[0, 0] ** 0.5) for density in map(p, fine)])
print(
    f"forward: the mean is at most {np.abs(mean[:-1:4] - particles[..., 0].mean(axis=1)).max():.3f} from the particles'"
)
right.fill_between(fine, mean - spread, mean + spread, alpha=0.25)
right.plot(fine, mean)
right.errorbar(checks, particles[..., 0].mean(axis=1), particles[..., 0].std(axis=1), fmt="o", color="black")
right.set(xlabel="t", ylabel="first particle: mean and standard deviation", title="forward (bars: particles)")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "time_dependent_sde.png", dpi=110)
