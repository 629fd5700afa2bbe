"""Interpolate a function of 100 variables from its values, then integrate it."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad

import treenet as tn
from treenet.plotting import plot_singular_values, plot_tree

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use 12 variables")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d = 12 if args.quick else 100


def f(x):
    return np.cos(x.sum(axis=1) / np.sqrt(d)) + d / (d + 9 * (x**2).sum(axis=1))


g = tn.interpolate(f, tn.Tree.balanced(d), tn.Legendre(16, domain=(0, 1)), rtol=1e-8)
print(g.report)

# The exact integral over the unit cube: 1 / a is the integral of exp(-a t) over t > 0, and that factorises.
wave = (((np.exp(1j / np.sqrt(d)) - 1) * np.sqrt(d) / 1j) ** d).real
bump = quad(lambda t: np.exp(-t) * quad(lambda x: np.exp(-9 * t * x**2 / d), 0, 1)[0] ** d, 0, 40, epsabs=1e-13)[0]
x = np.random.default_rng(0).random((10_000, d))
print(f"integral {g.integral():.12f}, exact {wave + bump:.12f}")
print(f"Monte Carlo's standard error from as many evaluations: {f(x).std() / np.sqrt(g.report.evaluations):.1e}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
plot_tree(g, ax=left).set_title(f"The ranks found for {d} variables")
plot_singular_values(g, ax=middle).set_title("Singular values on each edge")
right.semilogy(x.sum(axis=1), np.abs(g(x) - f(x)), ".", markersize=1)
right.set(xlabel="sum of the variables", ylabel="absolute error", title="Error at 10,000 new points")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "interpolation_100d.png", dpi=120)
