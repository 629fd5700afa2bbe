"""Learn a Markov operator from pairs of points, or from trajectories."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

from treenet import defaults
from treenet.bases import as_domains, optional_bases
from treenet.data import Samples, variables_of, warn_if_degrees
from treenet.errors import warn
from treenet.inputs import DEFAULT_SEED, Seed, as_positive, as_seed, row_index
from treenet.markov.learning.from_sde import learn_operator, learn_operators
from treenet.markov.learning.options import FitOptions, as_options, pair_labels
from treenet.markov.learning.pipeline import Origin, fit_pairs
from treenet.markov.learning.trajectories import lagged_pairs, read_trajectories
from treenet.markov.operators.operator import MarkovOperator
from treenet.runtime import stages

__all__ = ["fit_operator", "fit_trajectories", "learn_operator", "learn_operators"]


def fit_operator(
    x0: Any,
    xt: Any,
    domain: Any = None,
    *,
    t: float | None = None,
    weights: Any = None,
    seed: Seed = DEFAULT_SEED,
    executor: Any = None,
    **options: Any,
) -> MarkovOperator:
    """The operator that takes each row of ``x0`` to the same row of ``xt``, from any simulator or experiment.

    Each is an ``(n, d)`` array, a table of named columns, or any other source of `Samples`. The start points
    may have any distribution. Those outside ``domain``, by default a box around them all, are left out and counted.
    Up to a tenth of the pairs are held out. ``t`` only labels the operator, and ``options`` (``degree``,
    ``max_rank``, ``tree``, ``basis``, ``method``, ``sketch``, ``threshold``, ``symmetries``, ``progress``) are those
    of `learn_operator`.
    """
    settings = as_options(options)
    variables = variables_of(x0, "x0") if settings.tree is None else settings.tree.variables
    _warn_if_reordered(row_index(x0), row_index(xt))
    samples = Samples.side_by_side({"x0": x0, "xt": xt}, variables, weights=weights, executor=executor)
    origin = Origin(names=("x0", "xt"), box=_box(domain, variables), t=None if t is None else as_positive(t, "t"))
    return _fit(samples.named(pair_labels(variables)), variables, origin, settings, seed, "fit_operator")


def fit_trajectories(
    trajectories: Any,
    lag: Any = 1,
    basis: Any = None,
    *,
    domain: Any = None,
    missing: str = "raise",
    seed: Seed = DEFAULT_SEED,
    executor: Any = None,
    **options: Any,
) -> MarkovOperator:
    """The operator over ``lag`` frames, from one ``(frames, d)`` array or a list of them, of any lengths.

    They may also be DataFrames or their ``groupby``, xarray objects, or dicts of columns. No pair spans two
    trajectories, or a gap in a time index, or with ``missing="split"`` a row that holds NaN. With an index of dates
    or durations, ``lag`` may be a duration. Trajectories with at most ``lag`` frames are skipped, and a warning counts
    them. A periodic ``basis`` makes its variable wrap. ``options`` are as for `fit_operator`. Give trajectories of one
    variable the shape ``(frames, 1)``: many flat lists of one length are read as the frames of a single trajectory.
    """
    settings = as_options(options | {"basis": basis})
    read = read_trajectories(trajectories, None if settings.tree is None else settings.tree.variables, missing)
    lag, variables = read.frames(lag), read.variables
    longest = [max(map(len, pieces), default=0) for pieces in read.pieces]
    if max(longest) <= lag:
        raise ValueError(
            f"every trajectory is too short for lag = {lag}: the longest has {max(longest)} frames without a gap; "
            "lower the lag"
        )
    if short := sum(length <= lag for length in longest):
        warn(f"skipped {short} of {len(longest)} trajectories, which have at most lag = {lag} frames")
    samples = Samples(partial(lagged_pairs, read.runs, lag), pair_labels(variables), executor=executor)
    origin = Origin(names=("trajectories", "trajectories"), box=_box(domain, variables), t=lag, lag=lag)
    return _fit(samples, variables, origin, settings, seed, "fit_trajectories")


def _box(domain: Any, variables: Sequence[Hashable]) -> Any:
    return None if domain is None else as_domains(domain, variables, open=True)


def _warn_if_reordered(first: Any, second: Any) -> None:
    if first is None or second is None or first.equals(second) or not (first.is_unique and second.is_unique):
        return
    if len(first) == len(second) and first.nlevels == second.nlevels and first.isin(second).all():
        warn("x0 and xt have one index in two orders, but are paired by position; to pair by it, pass xt.loc[x0.index]")


def _fit(
    pairs: Samples, variables: Sequence[Hashable], origin: Origin, settings: FitOptions, seed: Seed, caller: str
) -> MarkovOperator:
    bases, d = optional_bases(settings.basis, variables), len(variables)
    root = as_seed(seed, caller, pairs.fingerprint(settings.progress))
    if any(basis is not None and basis.periodic for basis in bases):
        rows = pairs.head(defaults.trajectories.ROWS_FOR_UNITS).rows
        warn_if_degrees(rows[:, :d], bases, variables, rows[:, d:])
    with stages(settings.progress):
        return fit_pairs(pairs, origin, settings, root)
