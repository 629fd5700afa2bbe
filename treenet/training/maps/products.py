"""Sparse regression of many targets on products of features, by forward selection from streamed sums.

An atom is a standardised feature, its square, its cube or a saturating function of it. Each target has its own few
products of atoms. A round screens every product of a term and an atom against the residuals, and then selects among
the old terms and the best new ones. Rows hold the features and then the targets.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from treenet.data import Block, Samples
from treenet.defaults import products as tuning
from treenet.inputs import Array
from treenet.runtime import raise_if_cancelled
from treenet.training.maps.circuit import Circuit
from treenet.training.maps.tracing import combine, trace

Residual = Callable[[Array, Array], Array]  # from the targets and the predictions, the step that the latter lack
Term = tuple[int, ...]  # the numbers of the atoms; kind k of feature j is atom 1 + _KINDS * j + k

_KINDS = 4
_STRIP = 512  # rows of a wide covariance at a time, so that the shards hold little more than its upper half
_CHUNK = 2048


def _atoms(u: Any) -> list[Any]:
    square = u * u
    return [u, square - 1, (square - 2) * u, u / np.sqrt(square + 0.25)]


class Sums(list):  # type: ignore[type-arg]
    """Arrays that are added one by one. With none it is zero."""

    def __add__(self, other: Any) -> Sums:
        return (
            Sums(np.add(a, b, dtype=float) for a, b in zip(self, other, strict=True))
            if self and other
            else self or other
        )


def _chunks(block: Block) -> Iterator[tuple[Array, Array]]:
    """Columns, and the roots of their weights."""
    for start in range(0, len(block.rows), _CHUNK):
        raise_if_cancelled()
        part = block.where(slice(start, start + _CHUNK))
        yield np.ascontiguousarray(part.rows.T), np.ones(len(part.rows)) if part.weights is None else part.weights**0.5


@dataclass(frozen=True)
class Moments:
    """Of the columns of some rows: the effective number of rows, the means, the covariance and the range."""

    count: float
    mean: Array
    covariance: Array
    box: Array

    @property
    def std(self) -> Array:
        """The standard deviations, with 1 for a column that does not vary."""
        std = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return np.where(std > 1e-7 * np.abs(self.mean), std, 1.0)


@dataclass(frozen=True)
class _Extremes:
    sums: Sums
    low: Array
    high: Array

    def __add__(self, other: _Extremes) -> _Extremes:
        return _Extremes(self.sums + other.sums, np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def _second_moments(block: Block) -> _Extremes:
    weights = np.ones(len(block.rows)) if block.weights is None else block.weights
    rows = block.rows if block.weights is None else block.rows * weights[:, None] ** 0.5
    strips = [rows[:, k : k + _STRIP].T @ rows[:, k:] for k in range(0, rows.shape[1], _STRIP)]
    sums = Sums([weights.sum(), weights @ weights, weights @ block.rows, *strips])
    return _Extremes(sums, block.rows.min(axis=0, initial=np.inf), block.rows.max(axis=0, initial=-np.inf))


def moments_of(samples: Samples) -> Moments:
    """One pass over rows whose columns are roughly standardised."""
    total = samples.total(_second_moments, progress=False)
    weight, square, first, *strips = total.sums
    mean, covariance = first / weight, np.empty((len(first), len(first)))
    for k, strip in zip(range(0, len(mean), _STRIP), strips, strict=True):
        covariance[k : k + _STRIP, k:] = strip / weight - np.outer(mean[k : k + _STRIP], mean[k:])
        covariance[k:, k : k + _STRIP] = covariance[k : k + _STRIP, k:].T
    return Moments(weight**2 / square, mean, covariance, np.c_[total.low, total.high])


def select(gram: Array, right: Array, total: float, count: float, trials: int, rounding: float) -> tuple[Array, Array]:
    """Forward selection on centred moments: the terms that gain more than the best of ``trials`` would by chance.

    ``total`` is the target's variance. Gives the terms in the order of their choice, and their coefficients.
    """
    from scipy.linalg import solve_triangular

    most = min(len(gram), tuning.MOST_TERMS, int(count) // 4)
    left, right, floor = np.diag(gram).copy(), right.copy(), rounding * np.diag(gram) + 1e-300
    factor, projections, chosen = np.zeros((most, len(gram))), np.zeros(most), []
    least = 1e-14 * total
    for k in range(most):
        gains = np.where(left > floor, right**2 / np.maximum(left, floor), 0)
        best = int(np.argmax(gains))
        total -= gains[best]
        if gains[best] <= max(
            (2 * math.log(trials) + 2) * total / (count - k - 1), least, 0
        ):  # rounding may leave less
            break
        factor[k] = (gram[best] - factor[:k, best] @ factor[:k]) / math.sqrt(left[best])
        projections[k] = right[best] / math.sqrt(left[best])
        left, right = left - factor[k] ** 2, right - projections[k] * factor[k]
        left[best] = 0
        chosen.append(best)
    k = len(chosen)
    return np.array(chosen, int), solve_triangular(factor[:k, chosen], projections[:k]) if k else np.zeros(0)


@dataclass(frozen=True)
class Products:
    """For each target an offset, terms and their coefficients. ``box`` is the range of the standardised features."""

    mean: Array
    std: Array
    box: Array
    offsets: Array
    terms: Sequence[Sequence[Term]]
    coefficients: Sequence[Array]

    @classmethod
    def linear(cls, moments: Moments, features: int) -> Products:
        """The few linear terms that matter for each target, from the moments of the rows."""
        mean, std = moments.mean[:features], moments.std[:features]
        scaled = moments.covariance[:features] / std[:, None]
        gram, variances = scaled[:, :features] / std, np.diag(moments.covariance)[features:]
        pairs = zip(scaled[:, features:].T, variances, strict=True)
        found = [select(gram, right, total, moments.count, features, 1e-10) for right, total in pairs]
        terms = [[(1 + _KINDS * j,) for j in chosen.tolist()] for chosen, _ in found]
        box = (moments.box[:features] - mean[:, None]) / std[:, None]
        return cls(mean, std, box, moments.mean[features:], terms, [values for _, values in found])

    @property
    def used(self) -> Array:
        """The features that some term needs."""
        return np.unique(np.array([(atom - 1) // _KINDS for own in self.terms for term in own for atom in term], int))

    def predict(self, features: Any) -> list[Any]:
        """From symbols for the `used` features. Beyond the range that was seen, only the linear terms go on."""
        used = self.used
        free = (features - self.mean[used]) / self.std[used]
        numbers = 1 + _KINDS * used[:, None] + np.arange(_KINDS)
        held = dict(zip(numbers.T.ravel().tolist(), np.ravel(_atoms(np.clip(free, *self.box[used].T))), strict=True))
        lone = {(atom,): value for atom, value in zip(numbers[:, 0].tolist(), free, strict=True)}

        def value(term: Term) -> Any:
            return lone[term] if term in lone else math.prod((held[atom] for atom in term[1:]), start=held[term[0]])

        rows = zip(self.offsets, self.terms, self.coefficients, strict=True)
        return [combine([1.0, *map(value, terms)], [offset, *weights]) for offset, terms, weights in rows]

    def circuit(self) -> Circuit:
        """The predictions, from the `used` features."""
        return trace(self.predict, len(self.used))

    def grown(self, samples: Samples, residual: Residual, count: float, near: Sequence[Array]) -> Products | None:
        """After one more round, or None if no new term shows. Row ``j`` of ``near`` has features to screen always."""
        reader = _Reader(self.mean, self.std, self.used, self.circuit(), residual)
        relevance = _scores(samples.total(partial(_relevance, reader), progress=False))
        relevance = relevance.reshape(len(self.terms), -1, _KINDS + 1).max(axis=2)
        lists = [_to_screen(*row) for row in zip(self.terms, relevance, near, strict=True)]
        sums = samples.total(partial(_screen, reader, [(_padded(p), atoms) for p, atoms in lists]), progress=False)
        trials = max(len(parents) * len(atoms) for parents, atoms in lists)
        pairs = zip(self.terms, lists, sums, strict=True)
        pools = [_with_best(terms, *own, _scores(part), trials) for terms, own, part in pairs]
        if not any(pools):
            return None
        growing = {j: _padded(pool) for j, pool in enumerate(pools) if pool}
        grams = iter(samples.total(partial(_grams, reader, growing), progress=False))
        rows = zip(self.offsets, self.terms, self.coefficients, pools, strict=True)
        found = [_refitted(next(grams), row[0], row[2], row[3], count, trials) if row[3] else row[:3] for row in rows]
        offsets, terms, coefficients = zip(*found, strict=True)
        return replace(self, offsets=np.array(offsets), terms=terms, coefficients=coefficients)


@dataclass(frozen=True)
class _Reader:
    """Gives the atoms, the residuals and the roots of the weights, chunk by chunk in single precision."""

    mean: Array
    std: Array
    used: Array
    circuit: Circuit
    residual: Residual

    def __call__(self, block: Block) -> Iterator[tuple[Array, Array, Array]]:
        count = len(self.mean)
        for columns, roots in _chunks(block):
            atoms = np.ones((1 + _KINDS * count, len(roots)), np.float32)
            scaled = ((columns[:count] - self.mean[:, None]) / self.std[:, None]).astype(np.float32)
            for kind, values in enumerate(_atoms(scaled)):
                atoms[1 + kind :: _KINDS] = values
            residuals = self.residual(columns[count:], self.circuit(columns[self.used]))
            yield atoms, residuals.astype(np.float32), roots.astype(np.float32)


def _padded(terms: Sequence[Term]) -> Array:
    width = max(1, *map(len, terms))
    return np.array([term + (0,) * (width - len(term)) for term in terms])


def _values(atoms: Array, terms: Array, start: Array) -> Array:
    values = atoms[terms[:, 0]]
    for factors in terms.T[1:]:
        values *= atoms[factors]
    values *= start
    return values


def _products_and_squares(left: Array, right: Array) -> Array:
    return np.array([left @ right.T, np.square(left) @ np.square(right).T])


def _scores(sums: Any) -> Array:
    """Sums over their standard errors, which hold for any law of the residuals."""
    return np.abs(sums[0]) / np.sqrt(np.maximum(sums[1], 1e-300, dtype=float))


def _relevance(reader: _Reader, block: Block) -> Sums:
    """Of each atom to each residual, and of each square to each residual's size, where pure products show."""
    total = Sums()
    for atoms, residuals, roots in reader(block):
        sizes = np.abs(residuals)
        sizes -= sizes.mean(axis=1, keepdims=True)
        direct = _products_and_squares(residuals * roots**2, atoms[1:]).reshape(2, len(sizes), -1, _KINDS)
        indirect = _products_and_squares(sizes * roots**2, atoms[2::_KINDS])
        total = total + Sums(np.concatenate([direct, indirect[..., None]], axis=-1))
    return total


def _to_screen(terms: Sequence[Term], relevance: Array, near: Array) -> tuple[list[Term], Array]:
    """A target's parents and atoms. The features are those given, those of its leading terms, and the relevant."""
    leading = dict.fromkeys((atom - 1) // _KINDS for term in terms for atom in term)
    ranked = [
        *list(leading)[: tuning.NEIGHBOURS * 2 // 3],
        *np.argsort(-relevance, kind="stable")[: tuning.NEIGHBOURS].tolist(),
    ]
    features = np.union1d(list(dict.fromkeys(ranked))[: tuning.NEIGHBOURS], near).astype(int)
    parents = [term for term in terms if len(term) < tuning.FACTORS][: tuning.PARENTS]
    parents = list(dict.fromkeys([(), *((1 + _KINDS * j,) for j in features.tolist()), *parents]))
    return parents, (1 + _KINDS * features[:, None] + np.arange(_KINDS)).ravel()


def _screen(reader: _Reader, lists: Sequence[tuple[Array, Array]], block: Block) -> Sums:
    total = Sums()
    for atoms, residuals, roots in reader(block):
        rows = zip(lists, residuals * roots**2, strict=True)
        total = total + Sums(_products_and_squares(_values(atoms, p, r), atoms[own]) for (p, own), r in rows)
    return total


def _with_best(terms: Sequence[Term], parents: list[Term], atoms: Array, scores: Array, trials: int) -> list[Term]:
    """The constant, the terms and the best new products; nothing if chance explains the best."""
    if scores.max() ** 2 < 2 * math.log(trials) + 2:
        return []
    # Products with fewer factors get a start, since a longer one often scores well only by resembling them.
    handicap = np.array([1 + len(parent) / 8 for parent in parents])[:, None] * (1 + (atoms - 1) % _KINDS / 16)
    best = np.unravel_index(np.argsort(-scores / handicap, axis=None, kind="stable"), scores.shape)
    products = (
        tuple(sorted((*parents[i], int(atoms[k]))))
        for i, k in zip(*(b[: 4 * tuning.NEW_TERMS] for b in best), strict=True)
    )
    return list(dict.fromkeys([(), *terms, *products]))[: 1 + len(terms) + tuning.NEW_TERMS]


def _grams(reader: _Reader, pools: dict[int, Array], block: Block) -> Sums:
    total = Sums()
    for atoms, residuals, roots in reader(block):
        tables = (np.vstack([_values(atoms, pool, roots), residuals[j] * roots]) for j, pool in pools.items())
        total = total + Sums(table @ table.T for table in tables)
    return total


def _refitted(
    sums: Array, offset: float, old: Array, pool: list[Term], count: float, trials: int
) -> tuple[float, list[Term], Array]:
    """Select from the sums of products of the constant, the old terms, the new terms and the residual."""
    mean = sums[0, 1:] / sums[0, 0]
    covariance = sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean)
    target = np.concatenate([old, np.zeros(len(mean) - len(old) - 1), [1]])  # the prediction plus its residual
    right = covariance @ target
    chosen, values = select(covariance[:-1, :-1], right[:-1], target @ right, count, trials, 1e-5)
    return offset + target @ mean - values @ mean[chosen], [pool[1 + k] for k in chosen], values
