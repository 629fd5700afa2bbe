"""Measure how the time to learn an operator grows with the dimension, the paths and the workers, and its memory.

    python examples/benchmarks/scaling.py [PART ...] [--sketch] [--dims D ...] [--paths N ...] [--output DIR]

The model is a Ginzburg-Landau chain, fitted with no settings, or with --sketch at the paper's degree and rank. The
paths have 100 steps, so most of the time is the fit's. Memory is the process's largest resident size so far.
"""

import argparse
import resource
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov
from treenet.runtime import thread_count

PARTS = ["dimension", "paths", "workers", "evaluation"]
SITES = 128


def learn(d, n_paths, **settings):
    """A chain of any length at one lattice spacing: the constants are scaled so that each step acts as at d = 128."""
    stretch = (d + 1) / 129
    sde, dt = markov.GinzburgLandau((d,), lam=0.005 / stretch, beta=0.05 / stretch), 1e-3 / stretch
    return markov.learn_operator(sde, domain=(-2, 2), t=100 * dt, dt=dt, n_paths=n_paths, **settings)


def timed(title, work):
    start = time.perf_counter()
    op = work()
    seconds, resident = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{title:<28}{seconds:7.1f} s {resident:7,.0f} MB   {op.quality.headline}", flush=True)
    return seconds


def time_series(name, cases, fit):
    """Time ``fit`` on each ``(d, n_paths)``, and say how the time grows with the work, ``d * n_paths``."""
    seconds = np.array([timed(f"d = {d:,}, N = {n:,}", partial(fit, d, n)) for d, n in cases])
    work = np.prod(cases, axis=1)
    tenfold = (seconds[-1] / seconds[0]) ** (1 / np.log10(work[-1] / work[0]))
    print(f"ten times the {name} takes {tenfold:.1f} times as long")
    return seconds


def time_workers(fit, n_paths):
    from dask.distributed import Client, LocalCluster

    for count in (1, 2):
        options = {"n_workers": count, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            fit(16, 20_000, executor=client)  # the workers load their kernels
            timed(f"{count} Dask worker processes", partial(fit, SITES, n_paths, executor=client))


def measure_evaluation(op, n_points):
    u, rng = op.backward(tn.Additive(lambda y: (y - 1) ** 2 / SITES)), np.random.default_rng(0)
    with tempfile.TemporaryFile() as file:
        points = np.memmap(file, np.float64, "w+", shape=(n_points, SITES))
        for piece in np.array_split(points, 100):
            piece[:] = rng.uniform(-2, 2, piece.shape)
        tracemalloc.start()
        u(points)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        print(f"evaluating {n_points:,} points from a memory map allocates {peak:.0f} MB")
        tracemalloc.stop()


def plot(curves, path):
    figure, axes = plt.subplots(1, len(curves), figsize=(4.5 * len(curves), 3.6), layout="constrained", squeeze=False)
    for ax, (label, (sizes, seconds)) in zip(axes[0], curves.items(), strict=True):
        ax.loglog(sizes, seconds[0] * np.divide(sizes, sizes[0]), "--", color="gray", label="linear")
        ax.loglog(sizes, seconds, "o-", label="learn_operator")
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.set_xticks([], minor=True)
        ax.set_yticks(seconds, [f"{value:.3g}" for value in seconds])
        ax.set_yticks([], minor=True)
        ax.set(xlabel=label, ylabel="seconds")
        ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"wrote {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {' '.join(PARTS)} (default: all)")
    parser.add_argument("--sketch", action="store_true", help="fit one sketch, at degree 20 and rank 10")
    parser.add_argument("--dims", nargs="+", type=int, default=[32, 256, 2048])
    parser.add_argument("--paths", nargs="+", type=int, default=[60_000, 600_000])
    parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for scaling.png")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"no part is named {unknown[0]!r}; choose from {' '.join(PARTS)}")
    parts, curves, dims, paths = options.parts or PARTS, {}, options.dims, options.paths
    fit = partial(learn, **{"degree": 20, "max_rank": 10} if options.sketch else {})

    print(f"{thread_count()} threads")
    fit(16, 20_000)  # compile the kernels before anything is timed
    if "paths" in parts:
        curves[f"paths (d = {SITES})"] = paths, time_series("paths", [(SITES, n) for n in paths], fit)
    if "dimension" in parts:
        curves[f"dimension (N = {paths[0]:,})"] = dims, time_series("dimension", [(d, paths[0]) for d in dims], fit)
    if curves:
        plot(curves, options.output / "scaling.png")
    if "workers" in parts:
        time_workers(fit, paths[0])
    if "evaluation" in parts:
        measure_evaluation(fit(SITES, paths[0]), 200_000)


if __name__ == "__main__":
    main()
