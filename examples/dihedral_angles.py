"""Forecast the dihedral angles of a molecule from its trajectories, and test on a part that the fit has not seen.

FILE is an .npz with one (frames, angles) array for each trajectory, an .npy, or a table, which needs pandas: CSV,
PLUMED COLVAR or GROMACS .xvg. Without it, three coupled angles are simulated.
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
parser.add_argument("--lag", type=int, default=50, help="how many frames ahead to forecast")
parser.add_argument("--angle", type=int, default=1, help="the angle to forecast, counted from 0")
parser.add_argument("--unit", choices=["radians", "degrees"], help="if the file does not show it")
parser.add_argument("--quick", action="store_true", help="use few frames")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()


def torque(a):
    """The gradient of a potential with two wells in angles 0 and 1, which are coupled, and three in angle 2."""
    return np.array([1.5, 2, 2]) * np.sin([2, 2, 3] * a) + np.sin(a[:, :1] - a[:, 1:2]) * [1, -1, 0] + 0.1 * np.sin(a)


if args.file is None:
    starts, frames = np.random.default_rng(0).uniform(-np.pi, np.pi, (20 if args.quick else 100, 3)), np.arange(1500)
    runs = list(markov.simulate(markov.Langevin(torque, 1.0, 3), starts, dt=0.02, times=0.02 * frames).swapaxes(0, 1))
else:
    try:
        runs = read_angles(args.file, args.unit)
    except (OSError, ValueError, ImportError) as error:
        parser.error(f"cannot read {args.file}: {error}")
runs = [run for run in runs if len(run) > args.lag]
if not runs or not 0 <= args.angle < runs[0].shape[1] or runs[0].shape[1] < 2:
    parser.error(f"this needs over {args.lag} frames in a row (--lag) of two or more angles, --angle among them")
runs = runs if len(runs) > 3 else [part for run in runs for part in np.array_split(run, 4)]
train, test = runs[: len(runs) * 3 // 4], runs[len(runs) * 3 // 4 :]

# A Fourier basis makes each angle wrap. The starts are whatever the molecule visited, not uniform.
settings = {"basis": tn.Fourier(8), "method": "shifted"} if args.quick else {"basis": tn.Fourier(12)}
op = markov.fit_trajectories(train, lag=args.lag, **settings)

now, later = np.concatenate([run[: -args.lag] for run in test]), np.concatenate([run[args.lag :] for run in test])
f = tn.Additive({args.angle: np.cos})
score = op.estimate_error(f, pairs=(now, later))
persistence = 1 - np.mean((f(now) - f(later)) ** 2) / f(later).var()
print(
    f"{op}\ncos(angle {args.angle}), {args.lag} frames ahead: R^2 = {score.r2:.3f}; 'no change' has {persistence:.3f}"
)

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
other, wrapped = int(args.angle == 0), (np.hstack([now, later]) + np.pi) % (2 * np.pi) - np.pi
tn.plotting.plot_marginal(op.joint, [("x", other), ("x", args.angle)], wrapped, axes[0])
axes[0].set(xlabel=f"angle {other}", ylabel=f"angle {args.angle}", title="the fitted density over unseen frames")
axes[0].locator_params(nbins=6)
tn.plotting.plot_marginal(op.joint, [("x", args.angle), ("y", args.angle)], wrapped, axes[1])
axes[1].set(xlabel=f"angle {args.angle} now", ylabel=f"{args.lag} frames later", title="transitions")
axes[2].plot(f(later[:3000]), color="0.75", linewidth=0.6, label="what happened")
axes[2].plot(op.backward(f)(now[:3000]), linewidth=0.8, label="forecast")
axes[2].set(xlabel="frame", ylabel=f"cos(angle {args.angle})", title=f"$R^2$ = {score.r2:.2f}", ylim=(-1.1, 1.4))
axes[2].legend(loc="upper left", ncols=2)
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "dihedral_angles.png", dpi=110)
