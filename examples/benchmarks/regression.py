"""Fit the same scattered values with treenet and with its peers. Needs the `bench` extra.

    python examples/benchmarks/regression.py [PROBLEM ...] [--methods METHOD ...] [--quick]

Each cell is the rms error at 5,000 new points as a share of the function's spread, and the processor time of the fit.
The problem "interpolation" counts the evaluations that `interpolate` spends on the piston instead.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import treenet as tn

KERNEL_ROWS = 500, 3000  # on which a Gaussian process tunes its kernel, and on which it is then conditioned
TRAIN_ROWS = 50_000  # that teneva is given, to bound its time


def borehole(x):
    """Water flow through a well between two aquifers."""
    rw, r, tu, hu, tl, hl, length, kw = x.T
    return 2 * np.pi * tu * (hu - hl) / (np.log(r / rw) * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


def piston(x):
    """The time of a piston's cycle."""
    m, s, v0, k, p0, ta, t0 = x.T
    a, gas = p0 * s + 19.62 * m - k * v0 / s, p0 * v0 * ta / t0
    v = s * (np.sqrt(a * a + 4 * k * gas) - a) / (2 * k)
    return 2 * np.pi * np.sqrt(m / (k + gas * (s / v) ** 2))


def friedman(x):
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


class Problem(NamedTuple):
    func: Callable
    low: list
    high: list
    rows: int
    noise: float = 0.0  # as a share of the function's spread


PROBLEMS = {
    "borehole": Problem(
        borehole, [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045], 1000
    ),
    "piston": Problem(piston, [30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 1.1e5, 296, 360], 2000),
    "friedman": Problem(friedman, [0] * 15, [1] * 15, 3000, 0.2),
    "ridge": Problem(lambda x: np.tanh(x.sum(axis=1)), [-1] * 8, [1] * 8, 3000, 0.1),
    "jump": Problem(lambda x: (x[:, 0] > 0.2) * (1 + x[:, 1]) + np.abs(x[:, 2]), [-1] * 5, [1] * 5, 5000, 0.1),
    "product": Problem(lambda x: np.cos(x).prod(axis=1), [-1] * 10, [1] * 10, 200_000, 3.0),
}


def gaussian_process(x, y):
    kernel = kernels.ConstantKernel() * kernels.RBF(np.full(x.shape[1], 2.0), (0.1, 1e4)) + kernels.WhiteKernel(
        0.1, (1e-9, 10)
    )
    few, more = KERNEL_ROWS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the length scale of an idle variable runs to its bound
        kernel = GaussianProcessRegressor(kernel).fit(x[:few], y[:few]).kernel_
    return GaussianProcessRegressor(kernel, optimizer=None).fit(x[:more], y[:more]).predict


def teneva_als(x, y):
    """Alternating least squares on a train of rank 4 in 6 Chebyshev polynomials, from the additive fit."""
    import teneva

    x, y = x[:TRAIN_ROWS], y[:TRAIN_ROWS]
    spare = teneva.rand([6] * x.shape[1], 2, -0.1, 0.1, seed=0)
    train = teneva.als_func(x, y, teneva.add(teneva.anova_func(x, y, 6), spare), nswp=20)
    return lambda new: teneva.func_get(new, train, -1, 1)


METHODS = {
    "treenet": tn.fit_function,
    "linear": lambda x, y: RidgeCV().fit(x, y).predict,
    "additive": lambda x, y: make_pipeline(SplineTransformer(8), RidgeCV()).fit(x, y).predict,
    "boosting": lambda x, y: HistGradientBoostingRegressor(max_iter=500, random_state=0).fit(x, y).predict,
    "gaussian": gaussian_process,
    "teneva": teneva_als,
}


def cells(problem, methods, quick):
    """Every method gets points scaled to [-1, 1], and values of mean 0 and spread 1."""
    rng, (low, high) = np.random.default_rng(0), np.array([problem.low, problem.high])
    x, new = (rng.uniform(-1, 1, (n, len(low))) for n in (200 if quick else problem.rows, 5000))
    y, true = (problem.func(low + (high - low) * (points + 1) / 2) for points in (x, new))
    y, true = (y - y.mean()) / y.std() + problem.noise * rng.standard_normal(len(y)), (true - y.mean()) / y.std()
    for method in methods:
        start = time.process_time()
        predict = METHODS[method](x, y)
        seconds = time.process_time() - start
        yield f"{np.sqrt(np.mean((predict(new) - true) ** 2)) / true.std():.2g} ({seconds:.1f} s)"


def interpolation():
    box = np.transpose([PROBLEMS["piston"].low, PROBLEMS["piston"].high])
    new = np.random.default_rng(0).uniform(*box.T, (10_000, len(box)))
    for build in (tn.Tree.balanced, tn.Tree.chain):
        f = tn.interpolate(piston, build(len(box)), domain=box, rtol=3e-9)
        error = np.linalg.norm(f(new) - piston(new)) / np.linalg.norm(piston(new))
        print(f"piston, {build.__name__}: relative error {error:.1e} from {f.report.evaluations:,} evaluations")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    names = [*PROBLEMS, "interpolation"]
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=f"any of: {' '.join(names)} (default: all)")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--quick", action="store_true", help="200 rows of each problem")
    options = parser.parse_args()
    if unknown := set(options.problems).difference(names):
        parser.error(f"no problem is named {min(unknown)!r}; choose from {' '.join(names)}")
    print(*(f"{title:<18}" for title in ["problem", *options.methods]))
    for name in options.problems or names:
        if name == "interpolation":
            interpolation()
        else:
            row = [name, *cells(PROBLEMS[name], options.methods, options.quick)]
            print(*(f"{cell:<18}" for cell in row), flush=True)


if __name__ == "__main__":
    main()
