"""Learn a Markov operator from pairs of points, or from trajectories."""

from __future__ import annotations

from functools import partial
from typing import Any

from treenet.bases import as_domains
from treenet.data import Block, Samples
from treenet.errors import warn
from treenet.inputs import Seed, as_count, as_positive, as_seed
from treenet.markov.learning.from_sde import learn_operator, learn_operators
from treenet.markov.learning.options import as_options, pair_labels
from treenet.markov.learning.pipeline import Origin, fit_pairs
from treenet.markov.learning.trajectories import as_runs, column_labels, lagged_pairs
from treenet.markov.operators.operator import MarkovOperator

__all__ = ["fit_operator", "fit_trajectories", "learn_operator", "learn_operators"]


def _unchanged(block: Block) -> Block:
    return block


def fit_operator(
    x0: Any,
    xt: Any,
    domain: Any = None,
    *,
    t: float | None = None,
    weights: Any = None,
    seed: Seed = 0,
    executor: Any = None,
    **options: Any,
) -> MarkovOperator:
    """The operator that takes each row of ``x0`` to the same row of ``xt``, from any simulator or experiment.

    Each is an ``(n, d)`` array, memory map, DataFrame or Dask array, or a re-iterable of chunks. The start points
    may have any distribution. Those outside ``domain``, by default a box around them all, are left out and counted.
    Up to a tenth of the pairs are held out. ``t`` only labels the operator, and ``options`` (``degree``,
    ``max_rank``, ``tree``, ``basis``, ``method``, ``sketch``, ``threshold``, ``symmetries``, ``progress``) are those
    of `learn_operator`.
    """
    settings = as_options(options)
    known = column_labels(x0) if settings.tree is None else settings.tree.variables
    samples = Samples.side_by_side({"x0": x0, "xt": xt}, known, weights=weights, executor=executor)
    variables = [label[1] for label in samples.variables[: len(samples.variables) // 2]]  # type: ignore[index]
    box = None if domain is None else as_domains(domain, variables)
    origin = Origin(names=("x0", "xt"), box=box, t=None if t is None else as_positive(t, "t"))
    return fit_pairs(samples.map(_unchanged, pair_labels(variables)), origin, settings, as_seed(seed))


def fit_trajectories(
    trajectories: Any,
    lag: int = 1,
    basis: Any = None,
    *,
    domain: Any = None,
    seed: Seed = 0,
    executor: Any = None,
    **options: Any,
) -> MarkovOperator:
    """The operator over ``lag`` frames, from one ``(frames, d)`` array or a list of them, of any lengths.

    No pair spans two trajectories. Those with at most ``lag`` frames are skipped, and a warning counts them. A
    periodic ``basis`` makes its variable wrap. ``options`` are as for `fit_operator`. Give trajectories of one
    variable the shape ``(frames, 1)``: many flat lists of one length are read as the frames of a single trajectory.
    """
    settings, lag = as_options(options | {"basis": basis}), as_count(lag, "lag")
    runs, variables = as_runs(trajectories, None if settings.tree is None else settings.tree.variables)
    short = sum(len(run) <= lag for run in runs)
    if short == len(runs):
        longest = max(len(run) for run in runs)
        raise ValueError(
            f"every trajectory is too short for lag = {lag}: the longest has {longest} frames; lower the lag"
        )
    if short:
        message = f"skipped {short} of {len(runs)} trajectories, which have at most lag = {lag} frames"
        warn(message)
    samples = Samples(partial(lagged_pairs, runs, lag), pair_labels(variables), executor=executor)
    box = None if domain is None else as_domains(domain, variables)
    origin = Origin(names=("trajectories", "trajectories"), box=box, t=lag, lag=lag)
    return fit_pairs(samples, origin, settings, as_seed(seed))
