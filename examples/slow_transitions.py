"""The slow transitions of a molecule from its dihedral angles: choose a lag, find the states, and test the model.

FILE is read as in dihedral_angles.py. Without it, two coupled angles are simulated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from _angle_files import read_angles

import treenet as tn
from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="the trajectories")
parser.add_argument("--lag", type=int, default=5, help="the frames in one step of the operator")
parser.add_argument("--sets", type=int, default=3, help="how many metastable sets to find")
parser.add_argument("--angles", type=int, nargs="+", help="the columns to use, counted from 0; by default all")
parser.add_argument("--unit", choices=["radians", "degrees"], help="if the file does not show it")
parser.add_argument("--quick", action="store_true", help="use few frames and lags")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()


def torque(a):
    """The gradient of a potential with three unequal wells in angle 0, which angle 1 follows."""
    return np.sin(a[:, :1] - a[:, 1:]) * [3, -3] + (5 * np.sin(3 * a[:, :1]) + 0.4 * np.sin(a[:, :1])) * [1, 0]


if args.file is None:
    starts, frames = np.random.default_rng(0).uniform(-np.pi, np.pi, (8 if args.quick else 40, 2)), np.arange(1500)
    runs = list(markov.simulate(markov.Langevin(torque, 1.0, 2), starts, dt=0.02, times=0.2 * frames).swapaxes(0, 1))
else:
    try:
        runs = [run[:, args.angles or slice(None)] for run in read_angles(args.file, args.unit)]
    except (OSError, ValueError, ImportError, IndexError) as error:
        parser.error(f"cannot read {args.file}: {error}")
if runs[0].shape[1] < 2 or args.sets < 2:
    parser.error("this needs two or more angles, and two or more --sets")

angle = tn.Fourier(8)  # makes every variable wrap
lags = [args.lag, 2 * args.lag] if args.quick else [1, args.lag // 2 + 1, args.lag, 2 * args.lag, 4 * args.lag]
timescales = markov.implied_timescales(runs, lags, args.sets, basis=angle)
op = markov.fit_trajectories(runs, lag=args.lag, basis=angle)
sets = markov.metastable_sets(op, args.sets)
test = markov.chapman_kolmogorov(op, runs, [1, 2, 4, 8], n_sets=args.sets)
print(timescales, op.spectrum(args.sets - 1), sets, test, sep="\n")
print(f"mean first-passage times in frames:\n{sets.passage_times.round()}\n+-\n{sets.passage_times_stderr.round()}")

figure = plt.figure(figsize=(11, 7), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[4, 3])
left, right = top.subplots(1, 2)
timescales.plot(left).set_title("implied timescales")
frames = np.concatenate(runs)
frames = (frames[:: len(frames) // 20_000 + 1] + np.pi) % (2 * np.pi) - np.pi
labels = sets.assign(frames)
shown = np.sort(np.argsort(np.abs(np.exp(1j * sets.centres).mean(axis=0)))[:2])  # where the sets differ most
for j, population in enumerate(sets.populations):
    right.plot(*frames[labels == j][:, shown].T, ".", markersize=1.5, label=f"set {j}: {population:.1%}")
right.set(xlabel=f"angle {shown[0]}", ylabel=f"angle {shown[1]}", title="metastable sets")
right.legend(markerscale=8)
test.plot(bottom.subplots(1, args.sets))
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "slow_transitions.png", dpi=110)
