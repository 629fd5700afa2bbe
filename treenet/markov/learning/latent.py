"""Train a non-negative tree of latent states for ``p(y | x)``.

A sketch is linear in moments, so the way a response saturates is to it a host of weak high-order modes, all under
the noise. A ratio of non-negative networks saturates by construction, and stays a distribution far from the data.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from treenet.bases import FullBasis
from treenet.data import Block, Samples
from treenet.defaults import latent as tuning
from treenet.functions import Density
from treenet.inputs import Array, child_seed
from treenet.markov.learning.groups import Group
from treenet.markov.learning.latent_start import first_logs, leaf_bases
from treenet.markov.learning.latent_tree import Family, Zone, block_size, family_of, kernel_tree
from treenet.network import Tree, TreeTensor
from treenet.runtime import single_threaded
from treenet.training import Budget, ConditionalObjective, LatentTree, TrainingReport, descend


@dataclass(frozen=True)
class KernelPlan:
    """What to train. ``bases`` has those of all x's and then those of all y's; the kernel keeps their domains."""

    sites: Tree
    bases: Sequence[FullBasis]
    group: Group
    max_rank: int | None = None


def supports(bases: Sequence[FullBasis]) -> bool:
    """Whether the domains are finite. Any tree will do, and any basis on such a domain."""
    return all(np.isfinite(basis.domain).all() for basis in bases)


def _states(family: Family, d: int, growth: float) -> int:
    if family.zone is Zone.ENCODER:
        states = tuning.LEAF_STATES[0] * (1 + np.log2(family.sites))
    else:
        states = min(tuning.LEAF_STATES[1] * family.sites**tuning.WIDENING, tuning.MOST_STATES)
    return max(round(growth * max(states, min(tuning.SMALL_MODEL[0] / d, tuning.SMALL_MODEL[1]))), 2)


def _first_model(plan: KernelPlan, count: int, seed: np.random.SeedSequence, pilot: Block) -> tuple[LatentTree, Array]:
    """The layout for ``count`` pairs, and the logs of its first tables."""
    d, growth = len(plan.sites.variables), (count / tuning.USUAL_PAIRS) ** tuning.GROWTH
    pilot = pilot.where(np.all([b.contains(v) for b, v in zip(plan.bases, pilot.rows.T, strict=True)], axis=0)).usable()
    with single_threaded():
        tree = kernel_tree(plan.sites, block_size(plan.sites, *np.split(pilot.rows.T, 2)))
    bases = leaf_bases(plan.bases, pilot.rows, (tuning.SPLINES[0], round(growth * tuning.SPLINES[1])), plan.group.flips)
    states = [_states(family_of(node), d, growth) for node in tree.nodes[:-1]]
    states = [*(min(own, plan.max_rank or own) for own in states), 1]
    legs = [states[tree.node_of(variable).index] for variable in tree.variables]
    model = LatentTree(tree, bases, legs, [states[node.index] if node.children else None for node in tree.nodes])
    return model, first_logs(model, states, model.read(pilot).rows, np.random.default_rng(seed))


def _budget(plan: KernelPlan, count: int) -> Budget:
    epochs = float(np.clip(tuning.EPOCHS * (tuning.USUAL_PAIRS / count) ** tuning.HASTE, 1, tuning.MOST_EPOCHS))
    return Budget(
        epochs, tuning.BATCH, [tuning.OWN_RATES[plan.sites.positions is None] * tuning.RATE, tuning.RATE], tuning.LOOKS
    )


def _hopeless(blank: float, rival: float, losses: Sequence[float], spent: float) -> bool:
    """The bar rises as the budget is spent."""
    return min(losses) > rival + (blank - rival) * tuning.SHORTFALL * (1 - spent) / spent


def train_kernel(
    samples: Samples,
    count: int,
    plan: KernelPlan,
    loss: Callable[[Density], float],
    seed: np.random.SeedSequence,
    *,
    race: tuple[float, float] | None = None,
    progress: bool | None = None,
) -> tuple[Density, TrainingReport]:
    """A density whose conditional of y given x models ``count`` pairs. ``loss`` judges one on held-out pairs.

    ``race`` is the loss of ignoring all dependence, and that of a rival. Training ends if it cannot catch the rival.
    """
    pilot = max(tuning.PILOT_VALUES // len(plan.bases), 2048)
    model, start = samples.inspect(partial(_first_model, plan, count, child_seed(seed, 0)), pilot)
    objective = ConditionalObjective(model, start, plan.group.draw, mirrored=plan.group.flips)
    with samples.map(model.read).stored(count) as cells:
        best, report = descend(
            objective,
            objective.first_parameters(),
            cells,
            _budget(plan, count),
            lambda parameters: loss(model.density(objective.tables(parameters))),
            child_seed(seed, 1),
            hopeless=race and partial(_hopeless, *race),
            label="latent states",
            progress=progress,
        )
    return _unlabelled(model.density(objective.tables(best))), report


def _unlabelled(density: Density) -> Density:
    """Without the nodes' families, which a file cannot hold."""
    tree, tensor = density.tree, density.tensor
    plain = Tree(tree.parents, [node.variables for node in tree.nodes], variables=tree.variables)
    return Density(TreeTensor(plain, tensor.cores, log_scale=tensor.log_scale), density.bases, floor=density.floor)
