"""What the two Ginzburg-Landau examples share: the command line, the Monte Carlo references and the three figures."""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov

BOX = (-2, 2)


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="solve a small model from few paths")
    parser.add_argument("--auto", action="store_true", default=True, help="learn with automatic settings too (default)")
    parser.add_argument("--paper", dest="auto", action="store_false", help="learn by the paper's recipe alone")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the pictures")
    return parser.parse_args()


def learn(sde, name, **settings):
    print(f"Learning the operator of {sde}: {name}", flush=True)
    start = time.perf_counter()
    op = markov.learn_operator(sde, BOX, t=1.0, **settings)
    print(f"  {op} in {time.perf_counter() - start:.0f} s", flush=True)
    return op


def distance(sign, d):
    """f+ or f-: the mean squared distance from the state in which every site is ``sign``."""
    return tn.Additive(lambda y: (y - sign) ** 2 / d)


def nearness(sign, d):
    """g+ or g-."""
    return tn.Separable(lambda y: np.exp(-2 * (y - sign) ** 2 / d))


def monte_carlo(op, functions, x, paths, seed):
    """``(functions, points, paths)``: each function at the ends of new paths from each point."""
    sde, dt, rng, values = op.dynamics.sde, op.dynamics.dt, np.random.default_rng(seed), []
    parts = np.array_split(x, -(-len(x) * paths // 20_000))  # in parts, so that memory stays small
    print(f"Monte Carlo from {len(x)} points, {paths} paths each", flush=True)
    for part in parts:
        ends = markov.simulate(sde, np.repeat(part, paths, axis=0), op.t, dt, rng)
        values.append([f(ends).reshape(len(part), paths) for f in functions])
    return np.concatenate(values, axis=1)


def marginals_figure(operators, sites, n_paths):
    """Two sites of x and of y: a histogram of new paths beside each fitted joint density."""
    op = next(iter(operators.values()))
    x = np.random.default_rng(1).uniform(*BOX, (n_paths, len(op.domain)))
    y = markov.simulate(op.dynamics.sde, x, op.t, op.dynamics.dt, seed=2)
    edges, columns = np.linspace(*BOX, 33), list(sites.values())
    cells = (edges[1:] + edges[:-1]) / 2
    grid = np.stack(np.meshgrid(cells, cells), axis=-1).reshape(-1, 2)
    count = 1 + len(operators)
    figure, axes = plt.subplots(2, count, figsize=(3.4 * count + 1, 6.4), layout="constrained")
    for row, side, data in zip(axes, "xy", (x, y), strict=True):
        panels = {"paths": np.histogram2d(*data[:, columns].T, bins=edges, density=True)[0].T}
        for name, op in operators.items():
            panels[name] = op.joint.marginal([(side, column) for column in columns]).pdf(grid).reshape(32, 32)
        top = max(panel.max() for panel in panels.values())
        for ax, (name, panel) in zip(row, panels.items(), strict=True):
            image = ax.pcolormesh(edges, edges, panel, vmin=0, vmax=top)
            first, second = (f"${side}_{{{label}}}$" for label in sites)
            ax.set(title=name, xlabel=first, ylabel=second, aspect="equal")
        figure.colorbar(image, ax=row, label="density", shrink=0.8)
    return figure


def solution_figure(operators, n_points, paths):
    """u for f+ and f- at random points against Monte Carlo. Prints the errors."""
    op = next(iter(operators.values()))
    d = len(op.domain)
    x, functions = np.random.default_rng(3).uniform(*BOX, (n_points, d)), [distance(1, d), distance(-1, d)]
    values = monte_carlo(op, functions, x, paths, seed=4)
    means, stderrs = values.mean(axis=2), values.std(axis=2, ddof=1) / np.sqrt(paths)
    floor = np.sqrt(2 / np.pi) * np.mean(stderrs / means)
    print(f"Monte Carlo noise alone would give a mean relative error of {floor:.2%}")
    figure, axes = plt.subplots(
        len(operators), 2, figsize=(9, 4.4 * len(operators)), layout="constrained", squeeze=False
    )
    for row, (name, op) in zip(axes, operators.items(), strict=True):
        solutions = np.array([op.backward(f)(x) for f in functions])
        errors = np.abs(solutions / means - 1)
        print(f"{name}: mean relative error {np.nanmean(errors):.2%}")
        for ax, sign, u, mean, stderr, error in zip(row, "+-", solutions, means, stderrs, errors, strict=True):
            ax.errorbar(u, mean, stderr, fmt=".", markersize=3, elinewidth=0.5, alpha=0.7)
            ax.axline((mean.mean(), mean.mean()), slope=1, color="black", linewidth=0.8)
            ax.set(title=f"$f_{sign}$, {name}: {np.nanmean(error):.1%}", xlabel="operator", ylabel="Monte Carlo")
    return figure


def propensity_figure(operators, paths):
    """iota = u+ / (u+ + u-) for g+ and g-, along the diagonal."""
    op = next(iter(operators.values()))
    d, fine = len(op.domain), np.linspace(-1, 1, 201)
    coarse = np.concatenate([[-1, -0.75, -0.5], np.linspace(-0.3, 0.3, 13), [0.5, 0.75, 1]])
    functions = [nearness(1, d), nearness(-1, d)]
    plus, minus = monte_carlo(op, functions, np.outer(coarse, np.ones(d)), paths, seed=5)
    total = (plus + minus).mean(axis=1)
    iota = plus.mean(axis=1) / total
    stderr = (plus - iota[:, None] * (plus + minus)).std(axis=1) / total / np.sqrt(paths)
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    ax.errorbar(coarse, iota, stderr, fmt="o", color="black", markersize=4, label="Monte Carlo", zorder=3)
    for name, op in operators.items():
        with warnings.catch_warnings(record=True) as doubts:  # the diagonal is far from every sampled start
            plus, minus = (op.backward(g)(np.outer(fine, np.ones(d))) for g in functions)
        ax.plot(fine, plus / (plus + minus), label=name)
        flagged = ", where it flags some starts as unlike its samples" * bool(doubts)
        worst = np.abs(np.interp(coarse, fine, plus / (plus + minus)) - iota).max()
        print(f"{name}: iota is within {worst:.3f} of Monte Carlo along the diagonal{flagged}")
    ax.set(xlabel="s, for the start x = (s, ..., s)", ylabel=r"propensity $\iota$")
    ax.legend(frameon=False)
    return figure


def write_figures(operators, sites, name, args):
    """``sites`` maps two labels to the columns that the marginals show."""
    n_paths, n_points, paths = (10_000, 100, 100) if args.quick else (60_000, 600, 400)
    figures = {
        "marginals": marginals_figure(operators, sites, n_paths),
        "solution": solution_figure(operators, n_points, paths),
        "propensity": propensity_figure(operators, 2 * paths),
    }
    args.output.mkdir(parents=True, exist_ok=True)
    for title, figure in figures.items():
        figure.savefig(args.output / f"{name}_{title}.png", dpi=110)
        print(f"Wrote {args.output / f'{name}_{title}.png'}")
