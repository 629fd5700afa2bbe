"""Compare operators and regressions on 60,000 paths of Ginzburg-Landau models. Needs the `bench` extra.

    python examples/benchmarks/paper_models.py [MODEL ...] [--seed N] [--quick]

The references are means over 1,024 new paths from each of 200 uniform points. The regressions are told the terminal
conditions, while an operator knows none of them.
"""

import argparse
import time

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor

import treenet as tn
from treenet import markov

MODELS = {  # the model, and the paper's degree and rank
    "1d": (markov.GinzburgLandau((128,), 0.005, 0.05), 20, 10),
    "2d": (markov.GinzburgLandau((16, 16), 0.03, 0.2), 10, 15),
    "chain90": (markov.GinzburgLandau((90,), 0.008, 0.06), 20, 10),
    "grid10x14": (markov.GinzburgLandau((10, 14), 0.04, 0.25), 10, 15),
}
DIAGONAL = np.array([-1, -0.5, -0.2, -0.1, -0.05, -0.025, 0, 0.025, 0.05, 0.1, 0.2, 0.5, 1])
LINE = "{:<22}{:>8}{:>8}{:>10}{:>10}{:>10}{:>9}".format


def terminal_conditions(d):
    """f+, f-, g+, g-, the indicator of a positive site average, and the square of that average."""
    return [
        *(tn.Additive(lambda y, s=s: (y - s) ** 2 / d) for s in (1, -1)),
        *(tn.Separable(lambda y, s=s: np.exp(-2 * (y - s) ** 2 / d)) for s in (1, -1)),
        lambda y: 1.0 * (y.mean(axis=1) > 0),
        lambda y: y.mean(axis=1) ** 2,
    ]


def monte_carlo(sde, functions, x, paths, rng):
    """Two independent estimates from half the paths each: ``(2, points, functions)``."""
    halves = []
    for part in np.array_split(x, -(-len(x) // 10)):
        ends = markov.simulate(sde, np.repeat(part, paths, axis=0), seed=rng)
        halves.append(np.column_stack([f(ends) for f in functions]).reshape(len(part), 2, paths // 2, -1).mean(axis=2))
    return np.concatenate(halves).swapaxes(0, 1)


def iota(u):
    return u[:, 2] / (u[:, 2] + u[:, 3])


def show(name, u, exact, seconds=None):
    """The last rows of ``u`` and ``exact`` are on the diagonal."""
    inside, on_line = slice(-len(DIAGONAL)), slice(-len(DIAGONAL), None)
    gap = np.abs(iota(u) - iota(exact))
    figures = [gap[inside].mean(), gap[on_line].max(), *np.abs(u - exact)[inside, 4:].mean(axis=0)]
    relative = np.abs(u[inside, :2] / exact[inside, :2] - 1).mean()
    timing = "" if seconds is None else f"{seconds:.1f}"
    print(LINE(name, f"{relative:.2%}", *(f"{figure:.3f}" for figure in figures), timing), flush=True)


def compare(sde, degree, max_rank, n_paths, n_points, paths, seed):
    rng, d = np.random.default_rng(seed), sde.dim
    functions, x0 = terminal_conditions(d), rng.uniform(-2, 2, (n_paths, d))
    start = time.perf_counter()
    xt = markov.simulate(sde, x0, seed=rng)
    simulating = time.perf_counter() - start
    x = np.vstack([rng.uniform(-2, 2, (n_points, d)), np.outer(DIAGONAL, np.ones(d))])
    halves = monte_carlo(sde, functions, x, paths, rng)
    exact = halves.mean(axis=0)

    print(f"\n{sde}\n" + LINE("", "f+, f-", "iota", "diagonal", "indicator", "square", "seconds"))
    show("noise of the reference", halves[0], exact)  # half the gap between the halves has the noise of their mean
    targets = np.column_stack([f(xt) for f in functions])
    centre, spread = targets.mean(axis=0), targets.std(axis=0)
    regressions = {
        "constant": DummyRegressor(),
        "linear regression": LinearRegression(),
        "neural regression": MLPRegressor(
            hidden_layer_sizes=(128, 128), alpha=1.0, early_stopping=True, n_iter_no_change=3, random_state=0
        ),
    }
    for name, regression in regressions.items():
        show(name, centre + spread * regression.fit(x0, (targets - centre) / spread).predict(x), exact)
    recipes = {
        "paper's recipe": {"method": "paper", "degree": degree, "max_rank": max_rank},
        "its degree and rank": {"degree": degree, "max_rank": max_rank, "symmetries": sde.symmetries},
        "automatic settings": {"symmetries": sde.symmetries},
    }
    for name, settings in recipes.items():
        start = time.perf_counter()
        op = markov.fit_operator(x0, xt, (-2, 2), tree=tn.Tree.grid(sde.shape), seed=seed, **settings)
        seconds = simulating + time.perf_counter() - start
        show(name, np.column_stack([op.backward(f, n_samples=paths)(x) for f in functions]), exact, seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of: {' '.join(MODELS)} (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="one small model, whose figures mean little")
    options = parser.parse_args()
    if unknown := [name for name in options.models if name not in MODELS]:
        parser.error(f"no model is named {unknown[0]!r}; choose from {' '.join(MODELS)}")
    print(
        "Errors: mean relative (f+, f-), worst (iota on the diagonal), else mean absolute. Seconds include the paths."
    )
    warm = markov.GinzburgLandau((32,), 0.02, 0.2)  # compile the kernels before anything is timed
    markov.learn_operator(warm, t=0.1, n_paths=2000, degree=4, max_rank=4)
    if options.quick:
        compare(markov.GinzburgLandau((8,), 0.05, 0.3), 10, 6, 4000, 20, 128, options.seed)
    for name in () if options.quick else options.models or MODELS:
        compare(*MODELS[name], 60_000, 200, 1024, options.seed)


if __name__ == "__main__":
    main()
