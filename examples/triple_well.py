"""The slow modes, the equilibrium and the metastable sets of a particle in three wells, from one short-time operator.

The potential is that of Metzner, Schütte and Vanden-Eijnden (2006): two deep wells, and a shallow one above them.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use few paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()

HEIGHTS, PLACES = np.array([3.0, -3, -5, -5]), np.array([[0, 1 / 3], [0, 5 / 3], [1, 0], [-1, 0]])


def gradient(x):
    """Of four Gaussian bumps inside a quartic wall."""
    offsets = x[:, None] - PLACES
    bumps = HEIGHTS * np.exp(-np.sum(offsets**2, axis=2))
    return 0.8 * (x - PLACES[0]) ** 3 - 2 * np.einsum("nk,nkd->nd", bumps, offsets)


settings = {"n_paths": 8000, "dt": 0.02} if args.quick else {"dt": 0.005}
op = markov.learn_operator(markov.Langevin(gradient, 1.5, 2), [(-2.5, 2.5), (-1.8, 2.8)], t=0.25, **settings)
spectrum, sets = op.spectrum(2), markov.metastable_sets(op, 3)
print(f"{spectrum}\n{sets}\nmean first-passage times:\n{sets.passage_times.round(1)}")

mesh = np.meshgrid(np.linspace(-1.9, 1.9, 120), np.linspace(-1.1, 2.3, 120))
points = np.column_stack([axis.ravel() for axis in mesh])
figure, axes = plt.subplots(1, 4, figsize=(16, 3.8), layout="constrained")
tn.plotting.plot_marginal(op.stationary(), [0, 1], ax=axes[0])
axes[0].set(title="stationary density", xlim=(-1.9, 1.9), ylim=(-1.1, 2.3))
modes = zip(spectrum.eigenfunctions(points).real.T, spectrum.timescales, spectrum.timescales_stderr, strict=True)
for ax, (values, time, error) in zip(axes[1:], modes, strict=False):
    limit = np.quantile(np.abs(values), 0.95)
    ax.pcolormesh(*mesh, values.reshape(mesh[0].shape), cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set_title(f"timescale {time:.2f} ± {error:.2f}")
axes[3].imshow(
    sets.memberships(points).reshape(120, 120, 3), origin="lower", extent=(-1.9, 1.9, -1.1, 2.3), aspect="auto"
)
for centre, population in zip(sets.centres, sets.populations, strict=True):
    axes[3].annotate(f"{population:.1%}", centre, color="white", ha="center", weight="bold")
axes[3].set_title("metastable sets and their populations")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "triple_well.png", dpi=110)
