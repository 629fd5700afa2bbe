"""Build a surrogate of a light aircraft's wing weight from 400 noisy runs, and rank its ten inputs."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet.plotting import plot_partial_dependence, plot_predictions, plot_sobol

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use 150 runs")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()

RANGES = {
    "wing area": (150, 200),
    "fuel weight": (220, 300),
    "aspect ratio": (6, 10),
    "sweep": (-10, 10),
    "dynamic pressure": (16, 45),
    "taper": (0.5, 1),
    "thickness": (0.08, 0.18),
    "load factor": (2.5, 6),
    "gross weight": (1700, 2500),
    "paint": (0.025, 0.08),
}


def wing_weight(runs):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = runs.values()
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


rng, n = np.random.default_rng(0), 150 if args.quick else 400
runs, new = ({name: rng.uniform(*ends, count) for name, ends in RANGES.items()} for count in (n, 1000))
f = tn.fit_function(runs, wing_weight(runs) + rng.normal(0, 0.5, n), domain=RANGES)
print(f.report, f.sobol(), sep="\n\n")
point, weight = f.minimize()
true = wing_weight(dict(zip(RANGES, point, strict=True)))
print(f"\nThe lightest wing weighs {weight:.1f} lb by the surrogate, and {true:.1f} lb by the model.")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
plot_sobol(f, ax=left).set_title("What the weight depends on")
plot_partial_dependence(f, ["load factor", "aspect ratio"], ax=middle).set_title("Weight in pounds")
plot_predictions(f, new, wing_weight(new), ax=right).set_title("1,000 new designs")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "surrogate_model.png", dpi=120)
