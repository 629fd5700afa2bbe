"""Follow paths that are discounted at a rate, earn a source, and stop when they leave a region."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from treenet.inputs import DEFAULT_SEED, Array, Seed
from treenet.markov.sde.batches import prepare, read_starts
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.failures import warn_if_unstable
from treenet.markov.sde.fields import Field
from treenet.markov.sde.schemes import Scheme
from treenet.markov.sde.timeline import steps_through
from treenet.markov.sde.walkers import Hedge, Terms, walk


@dataclass(frozen=True, eq=False)
class Paths:
    """Paths at ``k`` recorded times. A path that has left stays as it was at its exit.

    For mirrored paths, every axis ``n`` below is two axes ``(2, n)``.

    Attributes
    ----------
    points : (k, n, d)
    alive : (k, n)
        Whether the path has stayed inside.
    log_discount : (k, n)
        Minus the integral of the rate since the start.
    gains : (k, n)
        The integral of the source since the recorded time before, or the start, discounted to that time.
    luck : (k, n)
        Like ``gains``, the integral of a hedge's gradient against the noise; 0 without one. Its mean is 0, and if the
        gradient is that of the value, it is all the noise in what a path earns.
    stop_times : (n,)
        When the path left, or else the last recorded time. The place is ``points[-1]``.
    """

    points: Array
    alive: Array
    log_discount: Array
    gains: Array
    luck: Array
    stop_times: Array

    @property
    def weights(self) -> Array:
        """The discount of the paths that are inside, and 0 for the others, ``(k, n)``."""
        return np.where(self.alive, np.exp(self.log_discount), 0.0)

    @property
    def income(self) -> Array:
        """The integral of the source since the start, discounted to the start, ``(k, n)``."""
        return self.accumulated(self.gains)

    def accumulated(self, amounts: Array) -> Array:
        """The running sums of ``gains`` or of ``luck``, discounted to the start."""
        earlier = np.concatenate([np.zeros_like(self.log_discount[:1]), self.log_discount[:-1]])
        return np.cumsum(np.exp(earlier) * amounts, axis=0)

    def remaining(self, amounts: Array, final: Array) -> Array:
        """The sums of ``gains`` or ``luck`` after each recorded time, and of ``final`` ``(n,)``, discounted to it."""
        values = np.empty(amounts.shape)
        values[-1] = final
        for k in range(len(values) - 1, 0, -1):
            values[k - 1] = amounts[k] + np.exp(self.log_discount[k] - self.log_discount[k - 1]) * values[k]
        return values


def follow(
    sde: SDE,
    x0: Any,
    times: Any,
    *,
    t0: float = 0.0,
    dt: float,
    seed: Seed = DEFAULT_SEED,
    scheme: str | Scheme = "euler",
    rate: Any = None,
    source: Any = None,
    inside: Any = None,
    mirrored: bool = False,
    hedge: Hedge | None = None,
    executor: Any = None,
    progress: bool | None = False,
) -> Paths:
    """One path from each start, or with ``mirrored`` two with opposite noise, recorded at ``times``.

    ``rate`` and ``source`` are numbers, or callables of ``(x, t)`` or of ``(x)``, and are integrated by the trapezoid
    rule. A path stops where ``inside(x)`` stops being positive or True; one that starts outside stops at once.
    It is an error if all do. The other arguments are those of `simulate`.
    """
    timeline = steps_through(times, t0, dt)
    terms = Terms(
        None if rate is None else Field(rate, "rate", timed=True),
        None if source is None else Field(source, "source", timed=True),
        None if inside is None else Field(inside, "inside", timed=False),
    )
    starts, _ = read_starts(sde, x0)
    values = [term and term.probe(starts, sde.reflect, timeline) for term in terms]
    job = prepare("follow", sde, starts, timeline, scheme, seed, values, mirrored)
    copies = 2 if mirrored else 1
    shape = len(timeline.ends), copies, len(starts)
    arrays = np.empty((*shape, sde.dim)), np.empty(shape, bool), *np.empty((3, *shape)), np.empty(shape[1:])
    with job.running(partial(walk, terms, hedge, copies), executor, progress) as results:
        for span, (points, *others) in results:
            arrays[0][:, :, span] = points
            for whole, part in zip(arrays[1:], others, strict=True):
                whole[..., span] = part
    if inside is not None and len(starts) and not (arrays[1].any() or (arrays[-1] > timeline.t0).any()):
        raise ValueError(
            "the region holds none of the start points; inside(x) must be positive, or True, in the region and not "
            "beyond it, as 1 - np.linalg.norm(x, axis=1) is for the unit ball"
        )
    warn_if_unstable(sde, job.scheme, timeline, starts, arrays[0][-1, 0])
    return Paths(*arrays) if mirrored else Paths(*[*(array[:, 0] for array in arrays[:-1]), arrays[-1][0]])
