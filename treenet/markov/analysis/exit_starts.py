"""The start points of an exit problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from treenet.bases import as_domains
from treenet.defaults import exits as tuning
from treenet.inputs import Array, as_floats
from treenet.markov.analysis.exit_paths import ExitProblem
from treenet.markov.sde.batches import read_starts
from treenet.markov.sde.timeline import steps_to


def draw_starts(problem: ExitProblem, domain: Any, starts: Any, count: int, rng: np.random.Generator) -> Array:
    """``count`` points in the region, in random order: from ``starts``, or else uniform on the box ``domain``."""
    if starts is not None:
        given = as_floats(read_starts(problem.sde, starts)[0], "starts")
        found = given[_inside(problem, given)]
    elif domain is not None:
        found = _uniform(problem, as_domains(domain, range(problem.sde.dim)), count, rng)
    else:
        raise TypeError("give a domain, such as (-1, 1), from which to draw the starts, or give starts=")
    if not len(found):
        raise ValueError(
            "the region holds none of the start points. inside(x) must be positive, or True, in the region; if that "
            "fills very little of the domain, as a ball does in many dimensions, pass points in it as starts="
        )
    return found[np.resize(rng.permutation(len(found)), count)]


def _uniform(problem: ExitProblem, box: Array, count: int, rng: np.random.Generator) -> Array:
    walls, shape = problem.sde.reflect, (max(tuning.DRAW_ENTRIES // len(box), 1), len(box))
    low, high = box.T if walls is None else np.clip(box.T, *walls.T)
    if (low >= high).any():
        raise ValueError("the domain lies beyond the reflecting walls; give one between them")
    parts: list[Array] = []
    while (found := sum(map(len, parts))) < count and len(parts) < tuning.MOST_DRAWS:
        x = rng.uniform(low, high, shape)
        parts.append(x[_inside(problem, x)])
    if 0 < found < tuning.FEWEST_FOUND * count:
        raise ValueError(
            f"the region fills only {found / (tuning.MOST_DRAWS * shape[0]):.1g} of the domain; "
            "give a smaller domain, or "
            "pass points in the region as starts="
        )
    return np.concatenate(parts)


def _inside(problem: ExitProblem, x: Array) -> Array:
    problem.inside.probe(x, problem.sde.reflect, steps_to(problem.t_max, 0.0, problem.dt))
    return problem.inside.unchecked(x, 0.0) > 0
