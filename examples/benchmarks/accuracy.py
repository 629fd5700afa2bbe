"""Compare operators and regressions on many SDEs, from 60,000 paths and no settings. Needs the `bench` extra.

    python examples/benchmarks/accuracy.py [MODEL ...] [--only METHOD ...] [--paths N]

An error is the root mean square over 200 starts, as a share of the spread of the true values over those starts, less
the noise of the Monte Carlo reference. Each cell has that of the means, and then that of three other terminal
conditions. The regressions are told the terminal conditions, while an operator knows none of them.
"""

import argparse
import warnings

import numpy as np
from _models import MODELS
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor

import treenet as tn
from treenet import markov

METHODS = ("linear", "perceptron", "pairs", "sde")
STARTS, PATHS, DRAWS = 200, 2000, 4000


class Problem:
    """A model, its terminal conditions, and their reference values."""

    def __init__(self, model, n_paths):
        self.model, self.d, self.n_paths = model, model.sde.dim, n_paths
        self.box, rng = np.broadcast_to(np.array(model.box, float), (self.d, 2)), np.random.default_rng(0)
        self.x, self.x0 = (rng.uniform(*self.box.T, (n, self.d)) for n in (STARTS, n_paths))
        self.xt = self.ends(self.x0, rng)
        self.strike = np.median(self.unit(self.xt).mean(axis=1))
        values = (self.terminals(self.ends(np.tile(x, (PATHS, 1)), rng)) for x in self.x)
        self.true, self.variance = np.swapaxes([(v.mean(axis=0), v.var(axis=0)) for v in values], 0, 1)

    def ends(self, x, rng):
        return markov.simulate(self.model.sde, x, self.model.t, self.model.dt, rng)

    def unit(self, y, j=slice(None)):
        low, high = self.box[j].T
        return np.sin(y) if self.model.angles else (2 * y - low - high) / (high - low)

    def terminals(self, y):
        """Every coordinate, the mean squared distance from a point, a Gaussian of it, and a call on the average."""
        z = self.unit(y)
        square = ((z - 0.5) ** 2).mean(axis=1)
        return np.column_stack([z, square, np.exp(-square), np.maximum(z.mean(axis=1) - self.strike, 0)])

    def errors(self, excess):
        """From each column's mean squared error."""
        spread = self.true.var(axis=0)
        return np.sqrt(np.maximum([excess[:-3].sum() / spread[:-3].sum(), np.mean(excess[-3:] / spread[-3:])], 0))

    def errors_of(self, values, sampling=0.0):
        return self.errors(np.mean((values - self.true) ** 2 - self.variance * (1 / PATHS + sampling), axis=0))

    def regression(self, perceptron):
        targets = self.terminals(self.xt)
        x0, x = ((2 * points - self.box.sum(axis=1)) / np.ptp(self.box, axis=1) for points in (self.x0, self.x))
        if self.model.angles:
            x0, x = (np.hstack([np.sin(points), np.cos(points)]) for points in (self.x0, self.x))
        linear = LinearRegression().fit(x0, targets)
        values, rest = linear.predict(x), targets - linear.predict(x0)
        if perceptron:
            network = MLPRegressor(
                hidden_layer_sizes=(128, 128), early_stopping=True, n_iter_no_change=4, max_iter=60, random_state=0
            )
            values += rest.std(axis=0) * network.fit(x0, rest / rest.std(axis=0)).predict(x)
        return self.errors_of(values)

    def operator(self, pairs_only):
        """The errors, and the operator."""
        model, d, options = self.model, self.d, {"basis": tn.Fourier(8)} if self.model.angles else {}
        if pairs_only:
            op = markov.fit_operator(self.x0, self.xt, self.box, **options)
        else:
            op = markov.learn_operator(model.sde, self.box, model.t, model.dt, self.n_paths, **options)
        squares = {j: lambda y, j=j: (self.unit(y, j) - 0.5) ** 2 / d for j in range(d)}
        functions = [tn.Additive({j: lambda y, j=j: self.unit(y, j)}) for j in range(d)] + [tn.Additive(squares)]
        functions.append(tn.Separable({j: lambda y, h=h: np.exp(-h(y)) for j, h in squares.items()}))
        functions.append(lambda y: np.maximum(self.unit(y).mean(axis=1) - self.strike, 0))
        values = np.column_stack([op.backward(f, n_samples=DRAWS)(self.x) for f in functions])
        return self.errors_of(values, np.append(np.zeros(d + 2), 1 / DRAWS)), op


def row(name, problem, methods):
    one_path, cells, notes = problem.errors(problem.variance.mean(axis=0)), [], ["", "", ""]
    for method in methods:
        if method in ("linear", "perceptron"):
            errors = problem.regression(method == "perceptron")
        else:
            errors, op = problem.operator(method == "pairs")
        if method == "sde":
            worth = (one_path[1] / max(errors[1], one_path[1] / PATHS**0.5)) ** 2
            notes = [
                op.choices["method"],
                f"{op.quality.error:.3f}",
                f"{'over ' if worth > PATHS - 1 else ''}{float(f'{worth:.2g}'):,.0f}",
            ]
        cells.append("{:.3f} {:.3f}".format(*errors))
    return [name.replace("_", " "), str(problem.d), "{:.2f} {:.2f}".format(*one_path), *cells, *notes]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of: {' '.join(MODELS)} (default: all)")
    parser.add_argument("--only", nargs="+", choices=METHODS, default=METHODS, metavar="METHOD", help=" ".join(METHODS))
    parser.add_argument("--paths", type=int, default=60_000)
    options = parser.parse_args()
    if unknown := [name for name in options.models if name not in MODELS]:
        parser.error(f"no model is named {unknown[0]!r}; choose from {' '.join(MODELS)}")
    warnings.filterwarnings("ignore", module="sklearn")
    print("| " + " | ".join(["model", "d", "one path", *options.only, "kept", "stated error", "paths' worth"]) + " |")
    for name in options.models or MODELS:
        print("| " + " | ".join(row(name, Problem(MODELS[name](), options.paths), options.only)) + " |", flush=True)


if __name__ == "__main__":
    main()
