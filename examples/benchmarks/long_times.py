"""Compare slow modes with those of deeptime's usual pipeline, on the same trajectories. Needs the `bench` extra.

    python examples/benchmarks/long_times.py [PROBLEM ...] [--angles FILE.npz --lag N]

The pipeline is TICA, 75 clusters and a reversible Markov state model. "operator" is `fit_trajectories` and `spectrum`,
and "pairs" is `implied_timescales`. Each is fitted to half the runs. Its row has the timescales in frames, and the
VAMP-2 score of its eigenfunctions on the other half, where higher is better.
"""

import argparse
import time
import warnings

import numpy as np
from deeptime.clustering import KMeans
from deeptime.decomposition import TICA
from deeptime.markov.msm import MaximumLikelihoodMSM
from scipy.linalg import eigvalsh_tridiagonal

import treenet as tn
from treenet import markov


def simulated(sde, spacing):
    starts = np.random.default_rng(0).normal(0, 0.7, (40, sde.dim))
    return list(markov.simulate(sde, starts, dt=0.005, times=5 + spacing * np.arange(2500), seed=1).swapaxes(0, 1))


def hidden_well():
    """A double well along a random direction among ten. The reference is the generator's, by finite differences."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]

    def gradient(x):
        z = x @ axes
        return np.column_stack([4 * z[:, 0] * (z[:, 0] ** 2 - 1), 4 * z[:, 1:]]) @ axes.T

    z, step = np.linspace(-2.2, 2.2, 800, retstep=True)
    up, rate = np.exp(-3 * np.diff((z**2 - 1) ** 2) / 2), 1 / (3 * step**2)
    rates = eigvalsh_tridiagonal(rate * (np.append(up, 0) + np.append(0, 1 / up)), np.full(799, -rate))
    return simulated(markov.Langevin(gradient, 3.0, 10), 0.1), 2, None, 1 / rates[1:2] / 0.1


def chain():
    """Thirty coupled linear variables."""
    drift = 2.2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
    return simulated(markov.OrnsteinUhlenbeck(drift, 0.5), 0.5), 1, None, 1 / np.linalg.eigvalsh(drift)[:3] / 0.5


def rotation():
    """A damped rotation, which has no detailed balance."""
    drift = np.array([[0.3, 2, 0], [-2, 0.3, 0], [0, 0, 3]])
    return simulated(markov.OrnsteinUhlenbeck(drift, 0.5), 0.25), 1, None, np.full(2, 1 / 0.3 / 0.25)


def pipeline(runs, lag, basis, k):
    def features(x):
        return x if basis is None else np.hstack([np.sin(x), np.cos(x)])

    tica = TICA(lagtime=lag, dim=4).fit([features(run) for run in runs]).fetch_model()
    slow = [tica.transform(features(run)) for run in runs]
    clusters = KMeans(75, max_iter=100, fixed_seed=1, n_jobs=1).fit(np.vstack(slow)[::10]).fetch_model()
    msm = MaximumLikelihoodMSM(lagtime=lag).fit([clusters.transform(run) for run in slow]).fetch_model()
    vectors = np.zeros((75, k))
    vectors[msm.count_model.state_symbols] = msm.eigenvectors_right(k + 1)[:, 1:].real
    return msm.timescales(k), lambda x: vectors[clusters.transform(tica.transform(features(x)))]


def operator(runs, lag, basis, k):
    spectrum = markov.fit_trajectories(runs, lag, basis).spectrum(k)
    return spectrum.timescales, spectrum.eigenfunctions


def pairs(runs, lag, basis, k):
    spectrum = markov.implied_timescales(runs, [lag], k, basis=basis).spectra[0]
    return spectrum.timescales, spectrum.eigenfunctions


def vamp2(functions, runs, lag):
    """The sum of the squared canonical correlations across the lag."""
    values = [functions(run) for run in runs]
    sides = np.vstack([v[:-lag] for v in values]), np.vstack([v[lag:] for v in values])
    now, later = (np.linalg.qr(side - side.mean(axis=0))[0] for side in sides)
    return np.sum(np.abs(now.conj().T @ later) ** 2)


def compare(name, runs, lag, basis, truth):
    print(f"{name}: true timescales {'unknown' if truth is None else truth.round(1)}")
    for label, method in {"deeptime": pipeline, "operator": operator, "pairs": pairs}.items():
        began = time.process_time()
        timescales, functions = method(runs[::2], lag, basis, 4 if truth is None else len(truth))
        seconds = time.process_time() - began
        print(
            f"  {label:<9} {timescales.round(1)!s:<32} VAMP-2 {vamp2(functions, runs[1::2], lag):.3f} {seconds:6.1f} s"
        )


PROBLEMS = {problem.__name__: problem for problem in (hidden_well, chain, rotation)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--angles", help="an .npz with one (frames, angles) array in radians for each run")
    parser.add_argument("--lag", type=int, default=5, help="for those runs")
    args = parser.parse_args()
    if unknown := set(args.problems) - set(PROBLEMS):
        parser.error(f"unknown problems {sorted(unknown)}; choose from {list(PROBLEMS)}")
    warnings.simplefilter("ignore")
    for name in args.problems or ([] if args.angles else PROBLEMS):
        compare(name, *PROBLEMS[name]())
    if args.angles:
        compare(
            args.angles, [run.astype(float) for run in np.load(args.angles).values()], args.lag, tn.Fourier(8), None
        )
