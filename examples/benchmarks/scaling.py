"""Measure how the time to learn an operator grows with the dimension and the paths, and how much memory it takes.

    python examples/benchmarks/scaling.py [dimension] [paths] [memory] [--quick] [--output DIR]

The model is the 1D Ginzburg-Landau chain at the paper's degree and rank. The paths have 100 steps, so most of the
time is the fit's. Memory is the peak that tracemalloc sees, which includes NumPy's arrays.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov
from treenet.runtime import thread_count

PARTS = ["dimension", "paths", "memory"]


def learn(d, n_paths):
    """A longer chain at the same lattice spacing: the constants are scaled so that each step acts as at d = 128."""
    stretch = (d + 1) / 129
    sde, dt = markov.GinzburgLandau((d,), lam=0.005 / stretch, beta=0.05 / stretch), 1e-3 / stretch
    return markov.learn_operator(
        sde, domain=(-2, 2), t=100 * dt, dt=dt, n_paths=n_paths, degree=20, max_rank=10, progress=False
    )


def time_series(name, cases):
    """Time `learn` on each ``(d, n_paths)``, and say how the time grows with the work, ``d * n_paths``."""
    seconds = []
    for d, n_paths in cases:
        start = time.perf_counter()
        learn(d, n_paths)
        seconds.append(time.perf_counter() - start)
        print(f"d = {d:>5,}  N = {n_paths:>7,}  {seconds[-1]:7.2f} s", flush=True)
    work = np.prod(cases, axis=1)
    tenfold = (seconds[-1] / seconds[0]) ** (1 / np.log10(work[-1] / work[0]))
    print(
        f"ten times the {name} takes {tenfold:.1f} times as long (at most 12: {'met' if tenfold <= 12 else 'MISSED'})"
    )
    return np.array(seconds)


def peak_memory(title, work):
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{title}: peak {peak / 1e6:,.0f} MB (under 1 GB: {'met' if peak < 1e9 else 'MISSED'})", flush=True)
    return result


def measure_memory(d, n_paths, n_points):
    op = peak_memory(f"learning from {n_paths:,} paths, d = {d}", lambda: learn(d, n_paths))
    u, rng = op.backward(tn.Additive(lambda y: (y - 1) ** 2 / d)), np.random.default_rng(0)
    with tempfile.TemporaryFile() as file:
        points = np.memmap(file, np.float64, "w+", shape=(n_points, d))
        for piece in np.array_split(points, 100):
            piece[:] = rng.uniform(-2, 2, piece.shape)
        values = peak_memory(f"evaluating {n_points:,} points from a memory map", lambda: u(points))
        np.testing.assert_allclose(values[-100:], u(np.array(points[-100:])), rtol=1e-6)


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
    parser.add_argument("--quick", action="store_true", help="small sizes, whose figures mean little")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for scaling.png")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"no part is named {unknown[0]!r}; choose from {' '.join(PARTS)}")
    parts, curves = options.parts or PARTS, {}
    dims, paths, n_points = [128, 512, 2048], [60_000, 200_000, 600_000], 1_000_000
    if options.quick:
        dims, paths, n_points = [8, 16, 32], [2000, 6000, 20_000], 20_000

    print(f"{thread_count()} threads")
    learn(8, 2000)  # compile the kernels before anything is timed
    if "dimension" in parts:
        curves[f"dimension (N = {paths[0]:,})"] = dims, time_series("dimension", [(d, paths[0]) for d in dims])
    if "paths" in parts:
        curves[f"paths (d = {dims[0]})"] = paths, time_series("paths", [(dims[0], n) for n in paths])
    if curves:
        plot(curves, options.output / "scaling.png")
    if "memory" in parts:
        measure_memory(dims[0], paths[-1], n_points)


if __name__ == "__main__":
    main()
