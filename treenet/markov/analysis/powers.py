"""The operator of several steps, which is fitted to chains of an operator's own draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from treenet import defaults
from treenet.defaults import powers as tuning
from treenet.inputs import Seed, as_count, as_seed, child_seed
from treenet.markov.analysis.chains import Chains, require_repeatable, starts_of
from treenet.markov.analysis.uncertainty import PAIRS_KEY, independent_pairs
from treenet.markov.learning.entry import fit_operator
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.operators.quality import Quality


def power(op: MarkovOperator, n: int, n_samples: int | None, seed: Seed) -> MarkovOperator:
    """See `MarkovOperator.power`."""
    require_repeatable(op)
    n, count = as_count(n, "n"), tuning.PAIRS if n_samples is None else as_count(n_samples, "n_samples", 1000)
    if n == 1:
        return op
    root = as_seed(seed, "power", op._identity, n, count)
    x = starts_of(op, count, child_seed(root, 0))
    if not op.uniform_start:  # few starts were kept, so half of them are moved on
        moved = Chains(op, x[::2], child_seed(root, 1))
        moved.step()
        x[::2] = moved.points
    stride = 1 if n <= tuning.LONGEST else max(-(-n // tuning.LONGEST), round(n**0.5))
    y = points = x
    for number, (factor, steps) in enumerate(((1, n % stride), (stride, n // stride))):
        if steps:
            part = power(op, factor, n_samples, child_seed(root, 2, number))
            chains = Chains(
                part, np.clip(points, *part.domain.T) if factor > 1 else points, child_seed(root, 3, number)
            )
            for _ in range(steps):
                y = chains.step()[1]
            chains.warn_of_faults(defaults.equilibrium.LEAK)
            points = chains.points
    bases = [basis if basis.periodic or basis.measure.discrete else None for basis in op._model.x_bases]
    fitted = fit_operator(
        x,
        y,
        op.domain if op.uniform_start else None,
        t=None if op.t is None else n * op.t,
        seed=child_seed(root, 4),
        tree=op.tree,
        basis=bases,
    )
    # Draws are no evidence about the true dynamics, so nothing that was measured on them is passed on.
    dynamics = op.dynamics and replace(op.dynamics, t=op.dynamics.t0 + n * (op.dynamics.t - op.dynamics.t0))
    worth = 1 / (n / float(independent_pairs(op, np.ones(1))[0]) + 1 / count)
    choices = {**fitted.choices, PAIRS_KEY: worth}
    changes = {"held_out": None, "dynamics": dynamics, "choices": choices}
    return MarkovOperator.from_state(fitted.to_state() | changes | {"quality": Quality(blur=fitted.quality.blur)})
