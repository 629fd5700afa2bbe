"""What `fit_density` reads off the data before it fits: a subsample, the tree and the bases."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from treenet.bases import Discrete, Hermite, Mapped, as_basis, as_domains, bases_for
from treenet.data.samples import Samples
from treenet.data.shards import Block
from treenet.errors import warn
from treenet.inputs import Array, child_seed, per_variable
from treenet.network import Tree
from treenet.training.states import splines

_MOST_CATEGORIES = 32
_HERMITE_REACH = 7  # standard deviations, where the sampler's grid ends


def open_samples(source: Any, tree: Tree | None, weights: Any, executor: Any) -> Samples:
    """The source as `Samples`, with the tree's columns or in the order that a tree would give them."""
    if tree is not None and not isinstance(tree, Tree):
        raise TypeError(f"tree must be a Tree, such as Tree.chain(d), or None to learn one, not {tree!r}")
    if isinstance(source, Samples):
        if weights is not None or executor is not None:
            raise ValueError("a Samples carries its own weights and executor; pass them when you build it")
        if tree is not None and source.variables != tree.variables:
            raise ValueError(f"the samples' variables {source.variables[:8]} are not the tree's {tree.variables[:8]}")
        return source
    samples = Samples(source, None if tree is None else tree.variables, weights=weights, executor=executor)
    labels: Any = list(samples.variables)
    if tree is None and all(isinstance(v, numbers.Integral) for v in labels) and labels != sorted(labels):
        return Samples(source, sorted(labels), weights=weights, executor=executor)
    return samples


def weights_of(block: Block) -> Array:
    return np.ones(len(block.rows)) if block.weights is None else block.weights


@dataclass(frozen=True)
class Survey:
    """Sums and extremes over the rows of positive weight that lie inside the domain, and a count of those outside."""

    count: int
    outside: int
    weight: float
    square_weight: float
    low: Array
    high: Array
    fractional: Array  # whether each column holds anything but whole numbers

    def __add__(self, other: Survey) -> Survey:
        return Survey(
            self.count + other.count,
            self.outside + other.outside,
            self.weight + other.weight,
            self.square_weight + other.square_weight,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.fractional | other.fractional,
        )

    @property
    def effective_count(self) -> float:
        return self.weight**2 / self.square_weight


def usable(box: Array | None, block: Block) -> tuple[Block, int]:
    """The rows of positive weight inside ``box``, and the number outside it."""
    keep = weights_of(block) > 0
    inside = keep if box is None else keep & ((block.rows >= box[:, 0]) & (block.rows <= box[:, 1])).all(axis=1)
    return block if inside.all() else block.where(inside), int(keep.sum() - inside.sum())


def survey_block(box: Array | None, block: Block) -> Survey:
    kept, outside = usable(box, block)
    rows, weights = kept.rows, weights_of(kept)
    extremes = rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf)
    return Survey(
        len(rows), outside, weights.sum(), float(weights @ weights), *extremes, (rows != np.floor(rows)).any(axis=0)
    )


def _thin(box: Array | None, rate: float, seed: np.random.SeedSequence, block: Block) -> list[Block]:
    """Keep each row with a chance in proportion to its weight, and reweight so that sums stay unbiased."""
    kept, _ = usable(box, block)
    weights = weights_of(kept)
    chance = np.minimum(rate * weights, 1)
    chosen = np.random.default_rng(child_seed(seed, block.start)).random(len(chance)) < chance
    return [Block(kept.rows[chosen], weights[chosen] / chance[chosen], block.start)]


def subsample(samples: Samples, box: Array | None, survey: Survey, seed: np.random.SeedSequence) -> Block:
    """A bounded number of usable rows from all over the sample, shuffled, with weights."""
    most = int(np.clip(2**22 // len(samples.variables), 4096, 60_000))
    rate = np.inf if survey.count <= most else most / survey.weight
    blocks = sorted(samples.total(partial(_thin, box, rate, seed), progress=False), key=lambda block: block.start)
    whole = Block(np.concatenate([b.rows for b in blocks]), np.concatenate([weights_of(b) for b in blocks]), 0)
    return whole.where(np.random.default_rng(seed).permutation(len(whole.rows)))


def learn_tree(pilot: Block, variables: Sequence[Hashable], seed: np.random.SeedSequence) -> Tree:
    if len(variables) < 3 or len(pilot.rows) < 2:
        return Tree.chain(variables)
    tree = Tree.from_samples(pilot.rows, weights=pilot.weights, seed=seed)
    held = [[variables[column] for column in node.columns] for node in tree.nodes]
    return Tree(tree.parents, held, variables=variables)


def given_bases(basis: Any, domain: Any, variables: Sequence[Hashable]) -> tuple[list[Any], Array | None]:
    """Each variable's basis, or None where one is to be chosen; and the box that ``domain`` gives."""
    if basis is None:
        return [None] * len(variables), None if domain is None else as_domains(domain, variables)
    if domain is not None:
        raise ValueError("basis and domain were both given, but a basis has its own domain; pass only one of them")
    entries = basis.values() if isinstance(basis, Mapping) else basis if isinstance(basis, list | tuple) else ()
    if any(entry is None for entry in entries):
        return [b if b is None else as_basis(b) for b in per_variable(basis, variables, "basis", single=False)], None
    return list(bases_for(basis, variables)), None


def require_spread(survey: Survey, bases: Sequence[Any], variables: Sequence[Hashable]) -> None:
    """Refuse data that have no density."""
    if survey.count == 0:
        raise ValueError(f"all {survey.outside} samples lie outside the domain; widen it")
    for basis, variable, low, high in zip(bases, variables, survey.low, survey.high, strict=True):
        if low == high and (basis is None or not basis.measure.discrete):
            if survey.count == 1:
                raise ValueError("samples has only 1 usable row; a density needs at least 2 different ones")
            raise ValueError(f"samples is constant in column {variable!r} (always {low}), so has no density; drop it")


def warn_if_unscaled(survey: Survey, bases: Sequence[Any], variables: Sequence[Hashable]) -> None:
    """A Hermite basis has no outside, so nothing else would show that the data lie where its measure has no mass."""
    for basis, variable, low, high in zip(bases, variables, survey.low, survey.high, strict=True):
        if isinstance(basis, Hermite) and max(basis.mean - low, high - basis.mean) > _HERMITE_REACH * basis.std:
            message = (
                f"samples runs from {low:.4g} to {high:.4g} in column {variable!r}, too far out for {basis!r} to "
                "describe; give it the column's mean and std, or leave basis out"
            )
            warn(message)
            return


def _categories(values: Array, weights: Array, high: int, count: int) -> int:
    """How many values a discrete column can take. Counts that thin out towards ``high`` will pass it in new data."""
    last, last_two = (np.average(values >= least, weights=weights) for least in (high, high - 1))
    return high + 1 + (max(3, high // 2) if last * count < 30 and last_two < 0.05 else 0)


def choose_bases(given: Sequence[Any], box: Array | None, survey: Survey, pilot: Block) -> list[Any]:
    """Where none is given: a discrete basis for small counts and codes, else splines under the marginal's map."""
    inner = splines(int(np.clip(1.2 * survey.effective_count**0.25, 4, 20)))
    bases = list(given)
    for j in (j for j, basis in enumerate(given) if basis is None):
        low, high = survey.low[j], survey.high[j]
        if box is None and not survey.fractional[j] and low >= 0 and high < min(_MOST_CATEGORIES, survey.count / 10):
            bases[j] = Discrete(_categories(pilot.rows[:, j], weights_of(pilot), int(high), survey.count))
            continue
        values, weights = pilot.rows[:, j], weights_of(pilot)
        if len(values) < survey.count:  # the map must reach the extremes, which a subsample misses
            values = np.append(values, [low, high])
            weights = np.append(weights, [survey.weight / survey.count] * 2)
        bases[j] = Mapped.from_samples(inner, values, weights=weights, domain=None if box is None else box[j])
    return bases
