"""Learn Markov operators from paths of an SDE."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from treenet.bases import as_domains, optional_bases
from treenet.data import Block, Samples
from treenet.errors import AccuracyWarning, warn
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_floats, as_positive, as_seed, child_seed
from treenet.markov.learning.options import FitOptions, as_options, pair_labels
from treenet.markov.learning.pipeline import Origin, box_of, fit_pairs
from treenet.markov.learning.replicates import Replicates, uniform_starts
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.simulation import simulate, simulate_mirrored
from treenet.network import Tree

_REPLICATE_STARTS = 256  # from which further paths measure the error
_REPLICATE_SHARE = 0.1  # the number of those paths, over the number that are fitted
_REPLICATE_VALUES = 2**24
_MIRROR_FROM = 1000  # paths; with fewer, distinct starts are worth more
_GROWTH = (2, 6)  # the least and the most by which the paths are multiplied on the way to a tolerance
_MOST_GROWTH = 64
_STALLED = 0.95  # share of the error that remains after such a step, from which on more paths are not tried


def learn_operator(
    sde: SDE,
    domain: Any = (-2, 2),
    t: float = 1.0,
    dt: float = 1e-3,
    n_paths: int = 60_000,
    degree: int | None = None,
    max_rank: int | None = None,
    tree: Tree | None = None,
    seed: Seed = DEFAULT_SEED,
    *,
    t0: float = 0.0,
    basis: Any = None,
    method: str | None = None,
    sketch: Any = None,
    threshold: float | None = None,
    symmetries: Any = None,
    candidates: Sequence[Any] = (),
    tol: float | None = None,
    max_paths: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> MarkovOperator:
    """The operator that takes ``sde`` from time ``t0`` to time ``t``, from paths that start uniformly in ``domain``.

    Parameters
    ----------
    domain : (low, high), or one such pair for each coordinate
        The box on which the solution is wanted. The paths may leave it.
    dt, n_paths
        The Euler-Maruyama step and the number of paths, including any that are held out.
    degree, max_rank : int, optional
        The degree of the Legendre bases and the cap on all ranks. By default they are chosen.
    tree : Tree, optional
        A tree over the coordinates. By default the model's lattice, or else one learned from the paths.
    basis : optional
        Bases on ``domain`` in place of Legendre polynomials, such as `Fourier` for angles.
    method : "auto", "paper", "sketch" or "latent", optional
        "sketch" fits the joint density by sketching, "latent" trains a non-negative latent-state kernel, and "auto"
        keeps whichever forecasts held-out paths better. The default is "auto", unless ``sketch``, or ``max_rank``
        with ``degree`` or ``basis``, is given: then it is "sketch". "paper" is the paper's recipe: one sketch, with
        no symmetries and nothing chosen on held-out paths.
    sketch : optional
        Sketch functions on the joint tree, whose columns are all x's and then all y's.
    threshold : float, optional
        Moments under this many standard errors are set to zero. The paper's is 2.
    symmetries : sequence of Symmetry, optional
        By default those that ``sde`` declares and that map ``domain`` to itself; none for ``method="paper"``.
    executor : concurrent.futures.Executor or Dask client, optional
        Its workers simulate and keep the paths. The result is the same as without it.
    """
    if np.ndim(t):
        raise TypeError(f"t must be one time, not {t!r}; for several, use learn_evolution or learn_operators")
    options = {"degree": degree, "max_rank": max_rank, "tree": tree, "basis": basis, "method": method}
    options |= {"sketch": sketch, "threshold": threshold, "symmetries": symmetries, "progress": progress}
    options |= {"candidates": candidates, "tol": tol, "max_paths": max_paths}
    return learn_operators(sde, domain, [t], t0=t0, dt=dt, n_paths=n_paths, seed=seed, executor=executor, **options)[0]


def learn_operators(
    sde: SDE,
    domain: Any,
    times: Sequence[float],
    *,
    t0: float = 0.0,
    dt: float = 1e-3,
    n_paths: int = 60_000,
    seed: Seed = DEFAULT_SEED,
    tol: float | None = None,
    max_paths: int | None = None,
    executor: Any = None,
    **options: Any,
) -> list[MarkovOperator]:
    """The operators from ``t0`` to each of ``times``, on one tree and from one batch of paths.

    ``options`` are those of `learn_operator`.
    """
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE, such as SDE(drift, diffusion, dim), not {sde!r}")
    settings, d = as_options(options), sde.dim
    variables = tuple(range(d)) if settings.tree is None else settings.tree.variables
    if len(variables) != d:
        raise ValueError(f"tree has {len(variables)} variables but the SDE has {d}; give it one for each coordinate")
    if not isinstance(t0, numbers.Real):
        raise TypeError(f"t0 must be a number, not {t0!r}")
    ends = as_floats(times, "t").tolist()
    if np.ndim(ends) != 1 or not ends or not np.all(np.diff([t0, *ends]) > 0):
        raise ValueError(f"the end times {ends} must ascend and come after the start time {t0}")
    box = box_of(optional_bases(settings.basis, variables), as_domains(domain, variables, open=True), variables)
    if not np.isfinite(box).all():
        variable = variables[int(np.argmin(np.isfinite(box).all(axis=1)))]
        raise ValueError(f"the paths start uniformly in domain, so it must be finite; give two ends for {variable!r}")
    runs, count = [Dynamics(sde, t0, end, dt) for end in ends], as_count(n_paths, "n_paths")
    root = as_seed(seed, "learn_operators", box, t0, ends, dt, count, _probed(sde, box, t0))
    learn = partial(_learn, runs, box, variables, settings, root, executor)
    return learn(count) if tol is None else _to_tolerance(learn, count, as_positive(tol, "tol"), max_paths)


def _probed(sde: SDE, box: Array, t0: float) -> Array:
    """What tells this SDE from others: where a short step leads from a few points."""
    x = uniform_starts(box, 2, as_seed(0))
    return simulate(sde, x, t0 + 1e-6, 1e-6, 0, t0=t0, progress=False).astype(np.float32)


def _to_tolerance(
    learn: Callable[[int], list[MarkovOperator]], count: int, tol: float, max_paths: int | None
) -> list[MarkovOperator]:
    """Learn from more and more paths, until the worst error is at most ``tol``."""
    most = _MOST_GROWTH * count if max_paths is None else as_count(max_paths, "max_paths", count)
    before = math.inf
    while True:
        with warnings.catch_warnings(record=True) as caught:  # only the warnings of the last fit hold
            warnings.simplefilter("always")
            operators = learn(count)
        error, stderr = max((op.quality.error or 0.0, op.quality.error_stderr or 0.0) for op in operators)
        reason = f"max_paths = {most:,} allows no more" if count >= most else None
        if error - 2 * stderr > _STALLED * before:
            reason = (
                "more paths have stopped helping, so the model is the limit; try a smaller domain or a shorter time"
            )
        if error + stderr / 2 <= tol or reason:
            break
        count, before = min(int(count * np.clip(((error + stderr) / tol) ** 2, *_GROWTH)), most), error + stderr
    for record in caught:
        warn(str(record.message)) if record.category is AccuracyWarning else warnings.warn(record.message, stacklevel=1)
    if error > tol:
        warn(f"the error is {error:.3g} after {count:,} paths, above tol = {tol:g}: {reason}")
    return operators


def _learn(
    runs: Sequence[Dynamics],
    box: Array,
    variables: Sequence[Hashable],
    settings: FitOptions,
    root: np.random.SeedSequence,
    executor: Any,
    count: int,
) -> list[MarkovOperator]:
    d, paths = len(box), _Paths(runs[-1], box, tuple(run.t for run in runs), child_seed(root, 0), False)
    replicates = _replicates(replace(paths, seed=child_seed(root, 2)), count, executor)
    if settings.mapped and count >= _MIRROR_FROM and all(own.mirroring_pays for own in replicates):
        paths = replace(paths, mirrored=True)
    copies, operators = 1 + paths.mirrored, []
    labels = pair_labels(variables) + [("mirrored", variable) for variable in variables] * paths.mirrored
    with Samples.generated(paths, count // copies, range(d * (1 + copies * len(runs))), executor=executor) as samples:
        for k, run in reversed(list(enumerate(runs))):  # the longest time has the most dependence to learn a tree from
            origin = Origin(
                names=("x0", "the paths' ends"),
                box=box,
                t=run.t - run.t0,
                dynamics=run,
                replicates=replicates[k],
                copies=copies,
            )
            pairs = samples.map(partial(_one_time, d, copies, k), labels)
            operators.append(fit_pairs(pairs, origin, settings, child_seed(root, 1, k)))
            settings = replace(settings, tree=operators[0].tree)
    return operators[::-1]


@dataclass(frozen=True)
class _Paths:
    """Rows of a start and its end, or two mirrored ends, at each time; the same whenever and wherever they are made."""

    dynamics: Dynamics
    box: Array
    times: tuple[float, ...]
    seed: np.random.SeedSequence
    mirrored: bool

    def ends(self, x0: Array, seed: np.random.SeedSequence) -> Array:
        """``(times, copies, n, d)``."""
        sde, options = self.dynamics.sde, {"t0": self.dynamics.t0, "dt": self.dynamics.dt, "seed": seed}
        assert sde is not None
        if self.mirrored:
            return simulate_mirrored(sde, x0, self.times, **options)  # type: ignore[arg-type]
        return simulate(sde, x0, times=self.times, progress=False, **options)[:, None]  # type: ignore[arg-type]

    def __call__(self, start: int, stop: int) -> Array:
        x0 = uniform_starts(self.box, stop - start, child_seed(self.seed, start, 0))
        return np.hstack([x0, *self.ends(x0, child_seed(self.seed, start, 1)).reshape(-1, *x0.shape)])


def _replicates(paths: _Paths, count: int, executor: Any) -> list[Replicates]:
    """For each time, mirrored pairs from a few starts: a small share of ``count`` paths."""
    d = len(paths.box)
    pairs = int(
        np.clip(
            _REPLICATE_SHARE * count / (2 * _REPLICATE_STARTS),
            4,
            max(_REPLICATE_VALUES // (2 * _REPLICATE_STARTS * d), 4),
        )
    )
    x0 = uniform_starts(paths.box, _REPLICATE_STARTS, child_seed(paths.seed, 0))
    ends = replace(paths, mirrored=True).ends(np.repeat(x0, pairs, axis=0), child_seed(paths.seed, 1))
    return [Replicates(x0, own.swapaxes(0, 1).reshape(len(x0), 2 * pairs, d)) for own in ends]


def _one_time(d: int, copies: int, k: int, block: Block) -> Block:
    if block.rows.shape[1] == (1 + copies) * d:
        return block
    first = (1 + k * copies) * d
    return block._replace(rows=np.hstack([block.rows[:, :d], block.rows[:, first : first + copies * d]]))
