"""Learn Markov operators from paths of an SDE."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from treenet import defaults
from treenet.bases import as_domains, optional_bases
from treenet.data import Block, Samples, executor_map
from treenet.defaults import paths as tuning
from treenet.errors import collecting, warn
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_floats, as_positive, as_seed, child_seed
from treenet.markov.learning.options import FitOptions, as_options, pair_labels
from treenet.markov.learning.pipeline import Origin, box_of, fit_pairs
from treenet.markov.learning.replicates import Replicates, uniform_starts
from treenet.markov.learning.survivors import constant_survival, fit_survival, is_weighted, surviving_pairs
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.equation import SDE, require_sde
from treenet.markov.sde.fields import Field
from treenet.markov.sde.following import follow
from treenet.markov.sde.schemes import Scheme
from treenet.markov.sde.simulation import simulate, simulate_mirrored
from treenet.network import Tree
from treenet.runtime import stages

_LARGEST_LOG = 300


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
    scheme: str | Scheme = "euler",
    rate: Any = None,
    inside: Any = None,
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
    dt, n_paths, scheme
        The step, the number of paths with any that are held out, and the way to step, as in `simulate`.
    degree, max_rank : int, optional
        The degree of the Legendre bases and the cap on all ranks. By default they are chosen.
    tree : Tree, optional
        A tree over the coordinates. By default the model's lattice, or else one learned from the paths.
    basis : optional
        Bases on ``domain`` in place of Legendre polynomials, such as `Fourier` for angles.
    method : "auto", "linear", "shifted", "latent", "sketch" or "paper", optional
        "linear" is a linear-Gaussian model, and "shifted" a learned centre with a few Gaussians round it. "latent"
        trains a non-negative tree, and "sketch" fits the joint density by sketching. "auto" keeps whichever forecasts
        held-out paths best. It is the default, unless ``sketch``, or ``max_rank`` with ``degree`` or ``basis``, is
        given: then that is "sketch". "paper" is one sketch, with no symmetries and nothing chosen on held-out paths.
    sketch : optional
        Sketch functions on the joint tree, whose columns are all x's and then all y's.
    threshold : float, optional
        Moments under this many standard errors are set to zero. The paper's is 2.
    symmetries : sequence of Symmetry, optional
        By default those that ``sde`` declares and that map ``domain`` to itself; none for ``method="paper"``.
    rate, inside : optional
        A number or ``rate(x, t)`` that discounts the paths, and a function that is positive in the region outside
        which they are absorbed. Then ``backward(f)`` is the mean of the discounted ``f`` on the paths that stay.
    candidates : sequence of Candidate
        Further ways to fit, which compete on the same held-out paths.
    tol, max_paths : optional
        Learn again from more paths, up to ``max_paths`` or 64 times ``n_paths``, until ``quality.error <= tol``.
    executor : concurrent.futures.Executor or Dask client, optional
        Its workers simulate and keep the paths. The result is the same as without it.
    """
    if np.ndim(t):
        raise TypeError(f"t must be one time, not {t!r}; for several, use learn_evolution or learn_operators")
    options = {"degree": degree, "max_rank": max_rank, "tree": tree, "basis": basis, "method": method}
    options |= {"sketch": sketch, "threshold": threshold, "symmetries": symmetries, "progress": progress}
    options |= {"candidates": candidates, "tol": tol, "max_paths": max_paths}
    options |= {"scheme": scheme, "rate": rate, "inside": inside}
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
    scheme: str | Scheme = "euler",
    rate: Any = None,
    inside: Any = None,
    tol: float | None = None,
    max_paths: int | None = None,
    executor: Any = None,
    **options: Any,
) -> list[MarkovOperator]:
    """The operators from ``t0`` to each of ``times``, on one tree and from one batch of paths.

    ``options`` are those of `learn_operator`.
    """
    require_sde(sde)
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
    runs = [Dynamics(sde, t0, end, dt, scheme=scheme, rate=rate, inside=inside) for end in ends]
    count, (probe,) = as_count(n_paths, "n_paths"), executor_map(partial(_probed, runs[0]), [box], executor)
    root = as_seed(seed, "learn_operators", box, t0, ends, dt, count, probe)
    learn = partial(_learn, runs, box, variables, settings, root, executor)
    with stages(settings.progress):
        return learn(count) if tol is None else _to_tolerance(learn, count, as_positive(tol, "tol"), max_paths)


def _probed(run: Dynamics, box: Array) -> Array:
    """What tells these dynamics from others: where a short step leads from a few points, and the terms' values."""
    assert run.sde is not None
    x = uniform_starts(box, 3, as_seed(0))
    moved = simulate(run.sde, x, run.t0 + run.dt, run.dt, 0, t0=run.t0, scheme=run.scheme, progress=False)
    terms = {"rate": run.rate, "inside": run.inside}
    fields = [Field(term, name, timed=name == "rate") for name, term in terms.items() if term is not None]
    return np.column_stack([moved, *(field.unchecked(x, run.t0) for field in fields)]).astype(np.float32)


def _to_tolerance(
    learn: Callable[[int], list[MarkovOperator]], count: int, tol: float, max_paths: int | None
) -> list[MarkovOperator]:
    """Learn from more and more paths, until the worst error is at most ``tol``."""
    most = tuning.MOST_GROWTH * count if max_paths is None else as_count(max_paths, "max_paths", count)
    before = math.inf
    while True:
        with collecting() as given:  # only the warnings of the last fit hold
            operators = learn(count)
        error, stderr = max((op.quality.error or 0.0, op.quality.error_stderr or 0.0) for op in operators)
        reason = f"max_paths = {most:,} allows no more" if count >= most else None
        if error - 2 * stderr > tuning.STALLED * before:
            reason = (
                "more paths have stopped helping, so the model is the limit; try a smaller domain or a shorter time"
            )
        if error + stderr / 2 <= tol or reason:
            break
        count = min(int(count * np.clip(((error + stderr) / tol) ** 2, *tuning.GROWTH)), most)
        before = error + stderr
    for message, category in given:
        warn(message, category)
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
    paths = _Paths(runs[-1], box, tuple(run.t for run in runs), child_seed(root, 0))
    replicates = _replicates(replace(paths, seed=child_seed(root, 2)), count, executor)
    if settings.mapped and count >= tuning.MIRROR_FROM and not paths.weighted:
        paths = replace(paths, mirrored=all(own.mirroring_pays for own in replicates))
    d, copies, operators = len(box), 1 + paths.mirrored, []
    labels = pair_labels(variables) + [("mirrored", variable) for variable in variables] * paths.mirrored
    width = copies * d + paths.weighted
    smooth = _smooth_paths(paths, count // copies, executor) if settings.mapped else None
    with Samples.generated(paths, count // copies, range(d + width * len(runs)), executor=executor) as samples:
        for k, run in reversed(list(enumerate(runs))):  # the longest time has the most dependence to learn a tree from
            rows = samples.map(partial(_one_time, d, width, k), [*labels, *["weight"] * paths.weighted])
            survival = constant_survival(run) if not paths.weighted else None
            with ExitStack() as scope:
                if paths.weighted:
                    bases = optional_bases(settings.basis, variables)
                    survival = fit_survival(rows, run, box, bases, child_seed(root, 3, k), settings.progress)
                    rows = scope.enter_context(rows.map(partial(surviving_pairs, survival, run), labels).stored(count))
                known: dict[str, Any] = {"dynamics": run, "replicates": replicates[k], "survival": survival}
                known["smooth"] = smooth and _one_time(d, width, k, smooth)
                origin = Origin(names=("x0", "the paths' ends"), box=box, t=run.t - run.t0, copies=copies, **known)
                operators.append(fit_pairs(rows, origin, settings, child_seed(root, 1, k)))
            settings = replace(settings, tree=operators[0].tree)
    return operators[::-1]


@dataclass(frozen=True)
class _Paths:
    """Rows of a start and, for each time, its end: with the mirrored end, or with the path's weight if there is one.

    They are the same whenever and wherever they are made.
    """

    dynamics: Dynamics
    box: Array
    times: tuple[float, ...]
    seed: np.random.SeedSequence
    mirrored: bool = False

    @property
    def weighted(self) -> bool:
        return is_weighted(self.dynamics)

    def ends(self, starts: tuple[Array, np.random.SeedSequence]) -> Array:
        """``(times, copies, n, d)``, with one more column if the paths are `weighted`."""
        (x0, seed), run = starts, self.dynamics
        assert run.sde is not None
        options: dict[str, Any] = {"t0": run.t0, "dt": run.dt, "seed": seed, "scheme": run.scheme}
        if not self.weighted and self.mirrored:
            return simulate_mirrored(run.sde, x0, self.times, **options)
        if not self.weighted:
            return simulate(run.sde, x0, times=self.times, progress=False, **options)[:, None]
        paths = follow(run.sde, x0, self.times, rate=run.rate, inside=run.inside, mirrored=self.mirrored, **options)
        if paths.log_discount.max() > _LARGEST_LOG:
            raise ValueError("the rate is so negative that the paths' weights overflow; add a constant to it")
        ends = np.concatenate([paths.points, paths.weights[..., None]], axis=-1)
        return ends if self.mirrored else ends[:, None]

    def __call__(self, start: int, stop: int) -> Array:
        x0 = uniform_starts(self.box, stop - start, child_seed(self.seed, start, 0))
        if self.dynamics.inside is not None and not _any_inside(self.dynamics.inside, x0):
            return np.hstack([x0, *[np.c_[x0, np.zeros(len(x0))]] * len(self.times)])
        ends = self.ends((x0, child_seed(self.seed, start, 1)))
        return np.hstack([x0, *ends.reshape(-1, *ends.shape[2:])])


def _smooth_paths(paths: _Paths, count: int, executor: Any) -> Block | None:
    """On a lattice, a few rows from nearly level starts. Users ask about those, and uniform starts never are."""
    sde, (low, high) = paths.dynamics.sde, paths.box.T
    count = int(min(defaults.smooth.SHARE * count, defaults.smooth.VALUES / len(low)))
    if sde is None or sde.shape is None or paths.weighted or not count:
        return None
    rng = np.random.default_rng(child_seed(paths.seed, 0, 2))
    roughness, level = rng.random((count, 1)) ** 4, rng.uniform(-1, 1, (count, 1)) ** 3
    x0 = low + (high - low) * (1 + (1 - roughness) * level + roughness * rng.uniform(-1, 1, (count, len(low)))) / 2
    (ends,) = executor_map(paths.ends, [(x0, child_seed(paths.seed, 0, 3))], executor)
    return Block(np.hstack([x0, *ends.reshape(-1, *x0.shape)]), None, 0)


def _any_inside(inside: Any, points: Array) -> bool:
    return bool((Field(inside, "inside", timed=False).unchecked(points, 0.0) > 0).any())


def _replicates(paths: _Paths, count: int, executor: Any) -> list[Replicates]:
    """For each time, mirrored pairs from a few starts: a small share of ``count`` paths."""
    d, each = len(paths.box), 2 * tuning.REPLICATE_STARTS
    pairs = max(min(int(tuning.REPLICATE_SHARE * count), tuning.REPLICATE_VALUES // d) // each, tuning.FEWEST_PAIRS)
    x0 = uniform_starts(paths.box, tuning.REPLICATE_STARTS, child_seed(paths.seed, 0))
    task = np.repeat(x0, pairs, axis=0), child_seed(paths.seed, 1)
    (ends,) = executor_map(replace(paths, mirrored=True).ends, [task], executor)
    ends = ends.swapaxes(1, 2).reshape(len(ends), len(x0), 2 * pairs, -1)
    return [Replicates(x0, own[..., :d], own[..., d] if paths.weighted else None) for own in ends]


def _one_time(d: int, width: int, k: int, block: Block) -> Block:
    if block.rows.shape[1] == d + width:
        return block
    return block._replace(rows=np.hstack([block.rows[:, :d], block.rows[:, d + k * width : d + (k + 1) * width]]))
