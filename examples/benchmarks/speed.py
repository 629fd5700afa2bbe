"""Time treenet beside its peers, after checking that both compute the same thing. Needs the `bench` extra.

    python examples/benchmarks/speed.py [ROW ...] [--quick]

Each time is the best of a few runs that alternate between the two sides, after a first run that compiles.
Rounding, whose matrices are too small for threads, is timed with one and in processor time; all else by the wall clock.
"""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import NamedTuple

import numpy as np

import treenet as tn
from treenet import markov
from treenet.runtime import single_threaded, thread_count

LAM, BETA, DT = 0.005, 0.05, 1e-3
FUNCTIONS, RANK = 16, 10


class Size(NamedTuple):
    d: int
    paths: int
    steps: int
    pairs: int
    points: int
    matrix: int
    repeats: int


FULL = Size(d=128, paths=8000, steps=250, pairs=60_000, points=10_000, matrix=2000, repeats=3)
QUICK = Size(d=16, paths=2000, steps=50, pairs=4000, points=1000, matrix=300, repeats=1)


class Race(NamedTuple):
    """Two ways to do the same work. The peer is timed on the fraction ``share`` of it, if it is slow."""

    ours: Callable[[], object]
    peer: Callable[[], object]
    share: float = 1.0


def agree(what, ours, peer, tolerance):
    gap = np.max(np.abs(np.asarray(ours) - np.asarray(peer)))
    if not gap <= tolerance:
        sys.exit(f"the two sides disagree on {what}: by {gap:.3g}, where {tolerance:.3g} is allowed")


def agree_in_mean(what, ours, peer):
    """Two sets of independent draws, one to a row, have the same means within five standard errors."""
    error = np.sqrt(ours.var(axis=0) / len(ours) + peer.var(axis=0) / len(peer))
    agree(f"{what} (in standard errors)", ours.mean(axis=0) / error, peer.mean(axis=0) / error, 5)


# Simulation of the 1D Ginzburg-Landau model


def model(size):
    return markov.GinzburgLandau((size.d,), LAM, BETA)


def starts(n, d):
    return np.random.default_rng(0).uniform(-2, 2, (n, d))


def padded_drift(x):
    """The drift at the inner columns of ``x``, whose first and last columns are the zero boundary."""
    inner = x[:, 1:-1]
    return LAM * (x.shape[1] - 1) ** 2 * (x[:, 2:] + x[:, :-2] - 2 * inner) + (1 / LAM) * inner * (1 - inner * inner)


def simulation_race(sde, size, peer, share=1.0):
    """``peer`` maps start points to end points."""
    x0 = starts(size.paths, size.d)
    race = Race(lambda: markov.simulate(sde, x0, size.steps * DT, DT), lambda: peer(x0[: int(share * len(x0))]), share)
    ends = race.ours(), np.asarray(race.peer(), dtype=float)
    moments = [
        np.column_stack([(y * y).mean(1), (y[:, 1:] * y[:, :-1]).mean(1), (y * x0[: len(y)]).mean(1)]) for y in ends
    ]
    agree_in_mean("second moments of the paths", *moments)
    return race


def against_numpy_loop(sde, size):
    def loop(x0):
        rng, x = np.random.default_rng(1), np.pad(x0, ((0, 0), (1, 1)))
        for _ in range(size.steps):
            x[:, 1:-1] += DT * padded_drift(x) + np.sqrt(2 * DT / BETA) * rng.standard_normal(x0.shape)
        return x[:, 1:-1]

    return simulation_race(sde, size, loop, share=0.25)


def numpy_loop(size):
    return against_numpy_loop(model(size), size)


def jax_scan(size):
    import jax
    import jax.numpy as jnp

    def step(x, key):
        noise = (2 * DT / BETA) ** 0.5 * jax.random.normal(key, x.shape, x.dtype)
        return x + DT * padded_drift(jnp.pad(x, ((0, 0), (1, 1)))) + noise, None

    scan = jax.jit(lambda x: jax.lax.scan(step, x, jax.random.split(jax.random.key(0), size.steps))[0])
    return simulation_race(model(size), size, lambda x0: scan(jnp.asarray(x0, jnp.float32)).block_until_ready(), 0.25)


def numpy_drift(size):
    sde = markov.SDE(lambda x, t: padded_drift(np.pad(x, ((0, 0), (1, 1)))), np.sqrt(2 / BETA), size.d)
    return against_numpy_loop(sde, size)


def numba_drift(size):
    import numba

    d, coupling, well = size.d, LAM * (size.d + 1) ** 2, 1 / LAM

    @numba.njit
    def drift(x, t):
        out = np.empty_like(x)
        for i in range(len(x)):
            for j in range(d):
                left, right = x[i, j - 1] if j > 0 else 0.0, x[i, j + 1] if j < d - 1 else 0.0
                out[i, j] = coupling * (left + right - 2 * x[i, j]) + well * x[i, j] * (1 - x[i, j] ** 2)
        return out

    sde = markov.SDE(drift, np.sqrt(2 / BETA), d)
    return simulation_race(sde, size, lambda x0: markov.simulate(model(size), x0, size.steps * DT, DT, seed=1))


# The paper's 1D operator


@cache
def pairs(size):
    x0 = starts(size.pairs, size.d)
    return x0, markov.simulate(model(size), x0, 1.0, DT)


def fit_paper_operator(size):
    return markov.fit_operator(*pairs(size), domain=(-2, 2), degree=20, max_rank=10, tree=tn.Tree.grid((size.d,)))


paper_operator = cache(fit_paper_operator)


def monte_carlo(size, x, n):
    return markov.simulate(model(size), np.repeat(x, n, axis=0), 1.0, DT, seed=1).reshape(len(x), n, -1)


def agree_with_paths(size, x, u):
    """``u`` is a fitted E[mean (X_1 - 1)^2 | x], so it is held to the method's accuracy and not to rounding."""
    exact = ((monte_carlo(size, x, 500) - 1) ** 2).mean(axis=(1, 2))
    agree("the operator's mean relative error", np.abs(u / exact - 1).mean(), 0, 0.07 if size == FULL else 0.2)


def fit(size):
    x = np.random.default_rng(1).uniform(-2, 2, (20, size.d))
    agree_with_paths(size, x, paper_operator(size).backward(tn.Additive(lambda y: (y - 1) ** 2 / size.d))(x))
    a, b = np.random.default_rng(0).normal(size=(2, size.matrix, size.matrix))
    return Race(lambda: fit_paper_operator(size), lambda: a @ b)


def conditional(size):
    op, x, n = paper_operator(size), np.random.default_rng(1).uniform(-2, 2, (20, size.d)), size.points // 20
    race = Race(lambda: op.sample(x, n, seed=0), lambda: monte_carlo(size, x, n))
    agree_with_paths(size, x, ((race.ours() - 1) ** 2).mean(axis=(1, 2)))
    return race


# Tensor trains. The peers' cores have axes (left, variable, right).


def random_train(d, rank, seed):
    rng, ranks = np.random.default_rng(seed), [1] + [rank] * (d - 1) + [1]
    return [rng.normal(size=(ranks[j], FUNCTIONS, ranks[j + 1])) / np.sqrt(FUNCTIONS * ranks[j + 1]) for j in range(d)]


def as_tensor(train):
    """The train on `Tree.chain`, whose cores have axes (variable, child, parent)."""
    tree, cores = tn.Tree.chain(len(train)), []
    towards_root = (1, 0, 2) if tree.root.variables == (len(train) - 1,) else (1, 2, 0)
    for node in tree.nodes:
        core = train[node.variables[0]].transpose(towards_root)
        cores.append(core[:, 0] if node.is_leaf else core[..., 0] if node.parent is None else core)
    return tn.TreeTensor(tree, cores)


def evaluate(size):
    import tensap

    train = [4 * core for core in random_train(size.d, RANK, 0)]  # scaled so that values stay of order 1
    x = np.random.default_rng(1).uniform(-1, 1, (size.points, size.d))
    ours = tn.TreeFunction(as_tensor(train), tn.Legendre(FUNCTIONS - 1))
    cores = [tensap.FullTensor(core) for core in (train[0][0], *train[1:-1], train[-1][..., 0])]
    basis = tensap.PolynomialFunctionalBasis(tensap.LegendrePolynomials(), range(FUNCTIONS))
    peer = tensap.FunctionalTensor(tensap.TreeBasedTensor.tensor_train(cores), tensap.FunctionalBases([basis] * size.d))
    race = Race(lambda: ours(x), lambda: peer(x))
    values = np.ravel(race.peer())
    agree("the values", race.ours(), values, 1e-9 * np.abs(values).max())
    return race


def inner(size):
    import teneva

    trains = random_train(size.d, RANK, 0), random_train(size.d, RANK, 1)
    a, b = map(as_tensor, trains)
    race = Race(lambda: a.inner(b), lambda: teneva.mul_scalar(*trains))
    agree("the inner product", race.ours() / race.peer(), 1, 1e-8)
    return race


def rounding(size):
    import teneva

    train = teneva.add(random_train(size.d, RANK, 0), teneva.mul(0.01, random_train(size.d, RANK, 1)))
    tensor = as_tensor(train)
    race = Race(lambda: tensor.round(max_rank=RANK), lambda: teneva.truncate(train, r=RANK))
    results = race.ours(), as_tensor(race.peer())
    errors = [(result - tensor).norm() for result in results]
    agree("the largest rank", [max(result.ranks.values()) for result in results], RANK, 0)
    agree("the rounding error", errors[0] / errors[1], 1, 0.01)
    return race


def rounding_a_sum(size):
    import teneva

    train = random_train(size.d, RANK, 0)
    tensor, doubled = as_tensor(train) + as_tensor(train), teneva.add(train, train)
    race = Race(lambda: tensor.round(rtol=1e-8), lambda: teneva.truncate(doubled, e=1e-8))
    agree("the largest rank", max(race.ours().ranks.values()), RANK, 0)
    for result, tolerance in ((race.ours(), 1e-8), (as_tensor(race.peer()), 1e-6)):
        agree("the rounded sum", (result - tensor).norm() / tensor.norm(), 0, tolerance)
    return race


def sample(size):
    """A hidden Markov chain of polynomial densities. teneva draws one of 16 cells; treenet draws a real number."""
    import teneva

    rng, d = np.random.default_rng(0), size.d
    moments = np.column_stack([np.ones(RANK), np.linspace(-0.4, 0.4, RANK), rng.uniform(-0.004, 0.004, (RANK, 14))])
    train = [moments[:, :, None] * (0.9 * np.eye(RANK) + 0.1 / RANK)[:, None, :]] * d
    train[0], train[-1] = train[0].mean(axis=0, keepdims=True), train[-1].sum(axis=2, keepdims=True)
    basis = tn.Legendre(FUNCTIONS - 1, domain=(0, FUNCTIONS))
    cell_means = basis((np.arange(100 * FUNCTIONS) + 0.5) / 100).reshape(FUNCTIONS, 100, -1).mean(axis=1)
    density, masses = tn.Density(as_tensor(train), basis), [cell_means @ core / FUNCTIONS for core in train]
    share = 0.1 if size == FULL else 1.0
    race = Race(lambda: density.sample(size.points), lambda: teneva.sample(masses, share * size.points, seed=0), share)
    cells = np.floor(race.ours()) - 7.5, race.peer() - 7.5
    statistics = [np.column_stack([c.mean(1), (c * c).mean(1), (c[:, 1:] * c[:, :-1]).mean(1)]) for c in cells]
    agree_in_mean("moments of the samples", *statistics)
    return race


class Row(NamedTuple):
    title: str
    prepare: Callable[[Size], Race]
    is_cost: bool = False  # the ratio is our time over the peer's, and lower is better
    clock: Callable[[], float] = time.perf_counter


ROWS = {
    "numpy": Row("simulate / a NumPy loop", numpy_loop),
    "jax": Row("simulate / a jitted JAX scan", jax_scan),
    "numpy-drift": Row("a user's NumPy drift / a NumPy loop", numpy_drift),
    "numba-drift": Row("a user's numba drift / the built-in", numba_drift),
    "fit": Row("fit, in matrix products (lower is better)", fit, is_cost=True),
    "evaluate": Row("evaluate / tensap", evaluate),
    "inner": Row("inner product / teneva", inner),
    "round": Row("round rank 20 to 10 / teneva", rounding, clock=time.process_time),
    "round-sum": Row("round a + a to 1e-8 / teneva", rounding_a_sum, clock=time.process_time),
    "sample": Row("sample / teneva", sample),
    "conditional": Row("conditional sample / a 1,000-step path", conditional),
}


def seconds(work, clock):
    """The best of as many calls as fit in 0.2 s, and of at least one."""
    times = []
    while sum(times) < 0.2:
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {' '.join(ROWS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="small sizes, whose ratios mean little")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"no row is named {unknown[0]!r}; choose from {' '.join(ROWS)}")
    size, line = QUICK if options.quick else FULL, "{:<42}{:>12}{:>12}{:>8}".format

    print(f"{size}, {thread_count()} threads")
    print(line("work / peer", "treenet, ms", "peer, ms", "ratio"))
    for name in options.rows or ROWS:
        row = ROWS[name]
        try:
            race = row.prepare(size)
        except ModuleNotFoundError as error:
            sys.exit(f'the row {name!r} needs {error.name}: run pip install ".[bench]", or name other rows')
        brief = row.clock is time.process_time
        with single_threaded() if brief else nullcontext():
            turns = range(size.repeats * (10 if brief and size == FULL else 1))
            times = [[seconds(side, row.clock) for side in (race.ours, race.peer)] for _ in turns]
        ours, peer = np.min(times, axis=0) / [1, race.share]
        ratio = ours / peer if row.is_cost else peer / ours
        figures = f"{1e3 * ours:.2f}", f"{1e3 * peer:.2f}", f"{ratio:.2f}"
        print(line(row.title, *figures), flush=True)


if __name__ == "__main__":
    main()
