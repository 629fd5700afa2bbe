"""Operators at several times, for solutions that are continuous in time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from treenet.defaults import evolution as tuning
from treenet.errors import warn
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_floats, as_positive, as_seed, child_seed, frozen
from treenet.markov.evolution.solutions import BackwardEvolution, ForwardEvolution, Identity, Knot
from treenet.markov.evolution.sources import Source, WeightedSum, time_weights
from treenet.markov.evolution.time_checks import interpolation_errors
from treenet.markov.learning.entry import learn_operators
from treenet.markov.operators.backward import Solution, settled_seed
from treenet.markov.operators.forward import Initial
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.operators.terminal import require_function
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.fields import Field
from treenet.network import Tree
from treenet.registry import register
from treenet.runtime import stages


@register("markov.Evolution")
class Evolution:
    """The solution operators of an SDE on ``[0, T]``, as `learn_evolution` returns them.

    ``operators`` go from time 0 to each of ``times[1:]``. For a time-dependent SDE, ``to_end`` go from each of
    ``times[1:-1]`` to ``T``. ``blur`` has an entry for each of both: how many times wider its transitions are than
    the SDE's. ``between[k]`` has those from ``times[k]`` to each of ``times[k + 1:-1]``, if a source needed them.
    """

    _learn: Callable[..., list[MarkovOperator]] | None = None

    def __init__(
        self,
        times: Any,
        operators: Sequence[MarkovOperator],
        *,
        to_end: Sequence[MarkovOperator] | None = None,
        blur: Any = None,
        between: Mapping[int, Sequence[MarkovOperator]] | None = None,
    ) -> None:
        self._times, self._operators = _as_times(times), tuple(operators)
        self._to_end = None if to_end is None else tuple(to_end)
        steps, every = len(self._times) - 1, (*self._operators, *(self._to_end or ()))
        if not all(isinstance(operator, MarkovOperator) for operator in every):
            raise TypeError("operators and to_end must hold MarkovOperators")
        if len(self._operators) != steps or (self._to_end is not None and len(self._to_end) != steps - 1):
            raise ValueError(f"times has {steps} entries after 0; give {steps} operators, and {steps - 1} in to_end")
        if any(op.tree != every[0].tree or not np.array_equal(op.domain, every[0].domain) for op in every):
            raise ValueError("the operators differ in their tree or their domain; learn them all on one")
        self._between = {int(k): tuple(own) for k, own in (between or {}).items()}
        if any(len(own) != steps - 1 - k for k, own in self._between.items()):
            raise ValueError("between[k] must hold an operator for each of times[k + 1:-1]")
        self._blur = frozen(np.ones(len(every)) if blur is None else as_floats(blur, "blur"))
        if self._blur.shape != (len(every),):
            raise ValueError(f"blur has shape {self._blur.shape}; give one number for each of {len(every)} operators")

    @property
    def times(self) -> Array:
        """The recorded times, from 0 to ``T``."""
        return self._times

    @property
    def operators(self) -> tuple[MarkovOperator, ...]:
        """The operators from time 0 to each of ``times[1:]``."""
        return self._operators

    @property
    def blur(self) -> Array:
        """For each of `operators`, how many times wider its transitions are than the SDE's; 1 is ideal."""
        return self._blur[: len(self._operators)]

    @property
    def time_dependent(self) -> bool:
        """Whether each start time has an operator of its own."""
        return self._to_end is not None

    @property
    def tree(self) -> Tree:
        """The tree of the state's variables."""
        return self._operators[0].tree

    @property
    def domain(self) -> Array:
        """The box of start points, ``(d, 2)``."""
        return self._operators[0].domain

    def __repr__(self) -> str:
        timed = ", time-dependent" if self.time_dependent else ""
        return f"Evolution({len(self.domain)} variables, {len(self._times)} times in [0, {self._times[-1]:g}]{timed})"

    def _from_start(self) -> list[Knot]:
        later = zip(self._times[1:].tolist(), self._operators, self._blur.tolist(), strict=False)
        return [Knot(0.0, 0.0, None, 1.0), *(Knot(t, t, operator, blur) for t, operator, blur in later)]

    def _towards_end(self) -> list[Knot]:
        knots, end = self._from_start(), float(self._times[-1])
        if self._to_end is None:
            return [knot._replace(time=end - knot.elapsed) for knot in reversed(knots)]
        between = zip(self._times[1:].tolist(), self._to_end, self._blur[len(self._operators) :].tolist(), strict=False)
        inner = [Knot(t, end - t, operator, blur) for t, operator, blur in between]
        return [knots[-1]._replace(time=0.0), *inner, knots[0]._replace(time=end)]

    def backward(
        self, f: Any, *, source: Any = None, n_samples: int = 1000, seed: Seed = DEFAULT_SEED
    ) -> BackwardEvolution:
        """``u(x, t) = E[f(X_T) | X_t = x]`` for any ``t`` in ``[0, T]``; arguments as in `MarkovOperator.backward`.

        A ``source`` adds the mean of its discounted integral from ``t`` to ``T``, by a cubic spline through the
        recorded times. It is a number, a terminal condition, or a callable of ``(x, t)``. For that, a time-dependent
        evolution first learns the operators between all its times.
        """
        first, knots, seed = self._operators[0], self._towards_end(), settled_seed(seed)
        require_function(f, first._model)

        def solve(operator: MarkovOperator | None, g: Any) -> Solution:
            return Identity(first, g) if operator is None else operator.backward(g, n_samples=n_samples, seed=seed)

        solutions = [solve(knot.operator, f) for knot in knots]
        if source is not None:
            h = Source(source, first._model, _probe_times(self._times))
            known: dict[tuple[int, float], Solution] = {}
            for k, knot in enumerate(knots[:-1]):
                terms, (nodes, operators) = [(1.0, solutions[k])], self._onwards(k, h.timed)
                for weight, node, operator in zip(time_weights(nodes, knot.elapsed), nodes, operators, strict=True):
                    key = id(operator), (knot.time + node) * h.timed
                    known[key] = known.get(key) or solve(operator, h.at(key[1]))
                    terms.append((weight, known[key]))
                solutions[k] = WeightedSum(terms)
        return BackwardEvolution(knots, solutions)

    def _onwards(self, k: int, timed: bool) -> tuple[Array, list[MarkovOperator | None]]:
        """Elapsed times from the ``k``-th start of `_towards_end`, and their operators."""
        if self._to_end is None:  # later times help the spline, unless the source would be needed after T
            count = len(self._times) - k * timed
            return self._times[:count], [None, *self._operators[: count - 1]]
        if k == 0:
            return self._times, [None, *self._operators]
        if k not in self._between and k < len(self._to_end):
            if self._learn is None:
                raise ValueError(
                    "a source needs the operators between all times of a time-dependent evolution, and those are "
                    "learned only by the object that learn_evolution returns; use a source once before saving it"
                )
            self._between[k] = tuple(self._learn(k, self._times[k + 1 : -1], tree=self.tree))
        return self._times[k:] - self._times[k], [None, *self._between.get(k, ()), self._to_end[k - 1]]

    def forward(
        self, q: Any, *, method: str = "auto", n_samples: int | None = None, seed: Seed = DEFAULT_SEED
    ) -> ForwardEvolution:
        """``p(t)``, the `Density` of ``X_t`` if ``X_0`` follows ``q``; arguments as in `MarkovOperator.forward`."""
        initial = Initial(q, self._operators[0]._model)
        return ForwardEvolution(
            self._from_start(),
            initial,
            method,
            n_samples,
            as_seed(seed, "evolve", self._operators[-1]._identity, initial.identity),
        )

    def to_state(self) -> dict[str, Any]:
        state = {"times": self._times, "operators": self._operators, "to_end": self._to_end, "blur": self._blur}
        return state | {"between": [[k, own] for k, own in self._between.items()]}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_learn": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_between": {}} | state)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Evolution:
        given = {name: value for name, value in state.items() if name != "between"}
        return cls(**given, between=dict(state.get("between", ())))


def _as_times(times: Any) -> Array:
    given = as_floats(times, "times")
    if given.ndim == 1 and given.size and given[0] != 0:
        given = np.concatenate([[0.0], given])
    if given.ndim != 1 or len(given) < 2 or not np.isfinite(given).all() or not (np.diff(given) > 0).all():
        raise ValueError(f"times must ascend strictly from 0 to a later end, such as [0, 0.5, 1], not {times!r}")
    return frozen(given)


def learn_evolution(
    sde: SDE,
    domain: Any = (-2, 2),
    times: Any = (0, 0.25, 0.5, 0.75, 1),
    dt: float = 1e-3,
    n_paths: int = 60_000,
    seed: Seed = DEFAULT_SEED,
    **options: Any,
) -> Evolution:
    """The operators of ``sde`` at each of ``times``, from paths that start uniformly in ``domain``.

    ``times`` ascend from 0, which may be left out, to the end time ``T``. One batch of ``n_paths`` paths serves all
    of them, except that a time-dependent SDE needs a fresh batch from each start time for the backward equation.
    ``options`` are those of `learn_operator`. An `AccuracyWarning` names any two times that are too far apart to
    interpolate between.
    """
    grid, root, dt = _as_times(times), settled_seed(seed), as_positive(dt, "dt")
    if "t0" in options or "t" in options:
        raise TypeError("an evolution runs from 0 to the last of times, and takes neither t nor t0; pass times")

    def learn(start: int, ends: Array, **more: Any) -> list[MarkovOperator]:
        place = (0, start) if ends[-1] == grid[-1] else (1, start)
        own = child_seed(root, *place) if isinstance(root, np.random.SeedSequence) else root
        settings: dict[str, Any] = options | more | {"dt": dt, "n_paths": n_paths, "seed": own}
        return learn_operators(sde, domain, ends.tolist(), t0=float(grid[start]), **settings)

    with stages(options.get("progress")):
        operators, to_end = learn(0, grid[1:]), None
        if sde.time_dependent or _uses_time(operators[0], grid):
            to_end = [learn(k, grid[-1:], tree=operators[0].tree)[0] for k in range(1, len(grid) - 1)]
        _check_spacing(operators[0], grid, child_seed(as_seed(root, "spacing", grid), 2), to_end is not None)
    blur = [operator.quality.blur for operator in (*operators, *(to_end or ()))]
    evolution = Evolution(grid, operators, to_end=to_end, blur=blur)
    evolution._learn = learn
    return evolution


def _check_spacing(operator: MarkovOperator, times: Array, seed: np.random.SeedSequence, time_dependent: bool) -> None:
    """Warn if the times are too far apart to interpolate between."""
    assert operator.dynamics is not None
    errors = interpolation_errors(operator.dynamics, operator._model, times, seed, time_dependent=time_dependent)
    poor = [
        name
        for name, error in zip(("backward", "forward"), errors, strict=True)
        if error.max() > tuning.MAX_SPACING_ERROR
    ]
    if poor:
        worst = np.maximum(*errors)
        middles = ((times[:-1] + times[1:]) / 2)[worst > tuning.MAX_SPACING_ERROR]
        warn(
            f"times are too far apart: between them, {' and '.join(poor)} solutions are off by {worst.max():.0%} of "
            f"their variation. Those at the recorded times are not affected; add times near "
            f"{', '.join(f'{t:g}' for t in middles)}"
        )


def _probe_times(times: Array) -> Array:
    # Evenly spread, but on no grid that a period might match.
    shares = np.arange(1, tuning.TIME_PROBES + 1) * 0.618034 % 1
    return np.concatenate([times[:-1] + np.diff(times) * shares[0], times[-1] * shares])


def _uses_time(operator: MarkovOperator, times: Array) -> bool:
    """Whether the rate or the coefficients are seen to change with time, although the SDE does not say so."""
    assert operator.dynamics is not None and operator.dynamics.sde is not None
    x, sde = operator._model.random_starts(8, as_seed(0)), operator.dynamics.sde

    def changes(function: Any) -> bool:
        first, probes = np.array(function(x.copy(), 0.0)), _probe_times(times).tolist()
        return not all(np.allclose(function(x.copy(), t), first, rtol=1e-9, atol=0) for t in probes)

    if changes(sde.drift) or (callable(sde.diffusion) and changes(sde.diffusion)):
        warn("the SDE changes with t, so it was treated as time-dependent; pass time_dependent=True to say so")
        return True
    return callable(operator.dynamics.rate) and changes(Field(operator.dynamics.rate, "rate", timed=True).unchecked)
