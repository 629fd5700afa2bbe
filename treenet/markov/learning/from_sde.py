"""Learn Markov operators from paths of an SDE."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from treenet.bases import as_domains
from treenet.data import Block, Samples
from treenet.inputs import Array, Seed, as_count, as_floats, as_seed, child_seed
from treenet.markov.learning.options import as_options, pair_labels
from treenet.markov.learning.pipeline import Origin, fit_pairs
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.simulation import simulate
from treenet.network import Tree


def learn_operator(
    sde: SDE,
    domain: Any = (-2, 2),
    t: float = 1.0,
    dt: float = 1e-3,
    n_paths: int = 60_000,
    degree: int | None = None,
    max_rank: int | None = None,
    tree: Tree | None = None,
    seed: Seed = 0,
    *,
    t0: float = 0.0,
    basis: Any = None,
    method: str | None = None,
    sketch: Any = None,
    threshold: float | None = None,
    symmetries: Any = None,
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
    return learn_operators(sde, domain, [t], t0=t0, dt=dt, n_paths=n_paths, seed=seed, executor=executor, **options)[0]


def learn_operators(
    sde: SDE,
    domain: Any,
    times: Sequence[float],
    *,
    t0: float = 0.0,
    dt: float = 1e-3,
    n_paths: int = 60_000,
    seed: Seed = 0,
    executor: Any = None,
    **options: Any,
) -> list[MarkovOperator]:
    """The operators from ``t0`` to each of ``times``, on one tree and from one batch of paths.

    ``options`` are those of `learn_operator`.
    """
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE, such as SDE(drift, diffusion, dim), not {sde!r}")
    settings, root, d = as_options(options), as_seed(seed), sde.dim
    variables = tuple(range(d)) if settings.tree is None else settings.tree.variables
    if len(variables) != d:
        raise ValueError(f"tree has {len(variables)} variables but the SDE has {d}; give it one for each coordinate")
    if not isinstance(t0, numbers.Real):
        raise TypeError(f"t0 must be a number, not {t0!r}")
    ends = as_floats(times, "t").tolist()
    if np.ndim(ends) != 1 or not ends or not np.all(np.diff([t0, *ends]) > 0):
        raise ValueError(f"the end times {ends} must ascend and come after the start time {t0}")
    box, names = as_domains(domain, variables), ("x0", "the paths' ends")
    origins = [Origin(names=names, box=box, t=end - t0, dynamics=Dynamics(sde, t0, end, dt)) for end in ends]
    paths = _Paths(sde, box, t0, tuple(ends), dt, child_seed(root, 0))
    columns = [(time, variable) for time in (t0, *ends) for variable in variables]
    operators: list[MarkovOperator] = []
    with Samples.generated(paths, as_count(n_paths, "n_paths"), columns, executor=executor) as samples:
        for k in reversed(range(len(ends))):  # the longest time has the most dependence to learn a tree from
            pairs = samples.map(partial(_pair, d, k + 1), pair_labels(variables))
            operators.append(fit_pairs(pairs, origins[k], settings, child_seed(root, 1, k)))
            settings = replace(settings, tree=operators[0].tree)
    return operators[::-1]


@dataclass(frozen=True)
class _Paths:
    """Rows ``(start, end 1, end 2, ...)``, the same whenever and wherever they are made."""

    sde: SDE
    box: Array
    t0: float
    times: tuple[float, ...]
    dt: float
    seed: np.random.SeedSequence

    def __call__(self, start: int, stop: int) -> Array:
        rng = np.random.default_rng(child_seed(self.seed, start, 0))
        x0 = rng.uniform(self.box[:, 0], self.box[:, 1], (stop - start, len(self.box)))
        seed = child_seed(self.seed, start, 1)
        return np.hstack(
            [x0, *simulate(self.sde, x0, dt=self.dt, seed=seed, times=self.times, t0=self.t0, progress=False)]
        )


def _pair(d: int, k: int, block: Block) -> Block:
    if block.rows.shape[1] == 2 * d:
        return block
    return block._replace(rows=np.hstack([block.rows[:, :d], block.rows[:, k * d : (k + 1) * d]]))
