"""A sparse sum of products of basis functions, grown by forward selection.

Each round scores every product of a strong term with one more function, works out exactly what the best of those
would add, and takes the ones that are significant. Each coefficient is then shrunk as in sparse Bayesian learning,
and terms that no longer matter are dropped. Standard errors allow for uneven and for serially dependent noise.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from treenet.defaults import expansion as tuning
from treenet.inputs import Array
from treenet.training.observations import EXACT, Observations, inverse_factor

Term = tuple[tuple[int, int], ...]  # pairs of a column and one of its functions after the constant, by column


@dataclass(frozen=True, eq=False)
class Expansion:
    """``terms`` with their ``coefficients`` and ``ridge`` penalties. The first term is the constant.

    ``inflation`` is how much more the coefficients vary than independent, even noise would make them.
    """

    terms: Sequence[Term]
    coefficients: Array
    ridge: Array
    inflation: float = 1.0
    converged: bool = True

    def residuals(self, rows: Observations) -> Array:
        return rows.y - self.coefficients @ term_values(self.terms, rows)


def term_values(terms: Sequence[Term], rows: Observations) -> Array:
    """The weighted values of the terms, as ``(terms, n)``."""
    values = np.empty((len(terms), len(rows)))
    for out, term in zip(values, terms, strict=True):
        out[:] = rows.roots
        for column, k in term:
            out *= rows.legs[column][k]
        if rows.along is not None:
            out *= np.isin(rows.along, [-1, *_support(term)], kind="table")
    return values


def _support(term: Term) -> tuple[int, ...]:
    return tuple(column for column, _ in term)


def _with(term: Term, column: int, k: int) -> Term:
    """``term`` with function ``k`` of ``column``, in place of any that it had."""
    rest = [pair for pair in term if pair[0] != column]
    return tuple(sorted([*rest, (column, k)] if k else rest))


def _inflations(values: Array, residuals: Array) -> Array:
    """For each feature, the jackknife variance of its coefficient over that under independent, even noise."""
    starts = np.unique(np.arange(tuning.RUNS) * len(residuals) // tuning.RUNS)
    moments = np.add.reduceat(values * residuals, starts, axis=1)
    squares = np.add.reduceat(values * values, starts, axis=1)
    total = squares.sum(axis=1, keepdims=True) + 1e-300
    slope = moments.sum(axis=1, keepdims=True) / total
    left_out = (moments - slope * squares) / np.maximum(1 - squares / total, 1e-6)
    even = total[:, 0] * np.maximum(residuals @ residuals - (slope**2 * total)[:, 0], 0) / len(residuals)
    return np.maximum((left_out**2).sum(axis=1) / (even + EXACT * total[:, 0]), 1)


class _Growth:
    """The present terms, with all that a round needs of them."""

    def __init__(self, rows: Observations, terms: Sequence[Term], order: int) -> None:
        self.rows, self.order, self.terms = rows, order, list(terms)
        self.values = term_values(terms, rows)
        self.gram, self.ridge = self.values @ self.values.T, np.zeros(len(terms))
        self.inflation = np.ones(len(terms))
        self.columns = np.repeat(np.arange(len(rows.sizes)), np.subtract(rows.sizes, 1))
        self.degrees = np.concatenate([np.arange(1, size) for size in rows.sizes])
        self.first = np.cumsum([0, *np.subtract(rows.sizes, 1)])
        self.atoms = np.concatenate([leg[1:] for leg in rows.legs], dtype=np.float32)
        self.squares = self.atoms**2
        self.work = 0.0
        self.solve()

    def solve(self) -> None:
        self.factor = inverse_factor(self.gram, self.ridge)
        self.coefficients, self.residuals = np.zeros(len(self.terms)), self.rows.y
        for _ in range(2):  # the second step removes what squaring the condition number cost
            gradient = self.values @ self.residuals - self.ridge * self.coefficients
            self.coefficients = self.coefficients + self.factor.T @ (self.factor @ gradient)
            self.residuals = self.rows.y - self.coefficients @ self.values
        self.spare = max(len(self.rows) - len(self.terms), 1)
        self.noise = max(self.residuals @ self.residuals / self.spare, EXACT)
        self.work += len(self.terms) ** 3

    def parents(self) -> list[Term]:
        """The terms worth extending: strong ones, their factors, and the first functions of each variable."""
        strength: dict[Term, float] = defaultdict(float, {(): np.inf})
        if self.order > 1:
            for term, size in zip(self.terms, np.abs(self.coefficients), strict=True):
                for parent in (term, *(_with(term, column, 0) for column, _ in term)):
                    strength[parent] = max(strength[parent], size)
        chosen = sorted((term for term in strength if len(term) < self.order), key=lambda term: -strength[term])
        lone = [((j, k),) for k in (1, 2) for j, size in enumerate(self.rows.sizes) if k < size and self.order > 1]
        return list(dict.fromkeys([*chosen[: tuning.PARENTS], *lone[: tuning.PARENTS]]))

    def shortlist(self) -> list[Term]:
        """The new products that correlate most with the residuals."""
        parents = self.parents()
        values = term_values(parents, self.rows).astype(np.float32)
        moments = (values * np.float32(self.residuals / math.sqrt(self.noise))) @ self.atoms.T
        if self.rows.along is not None:  # a slope along the new variable sees the parent's plain value
            moments += self._along_new_variables(parents)
        scores = moments**2 / (values**2 @ self.squares.T + 1e-30) - 2 * np.log(self.degrees)
        self.work += 2 * values.size * len(self.atoms)
        place = {parent: i for i, parent in enumerate(parents)}
        scores[0, self.degrees <= 2] += tuning.HEAD_START
        for term in self.terms:
            for column, k in term:
                if (i := place.get(_with(term, column, 0))) is not None:
                    own = scores[i, self.first[column] : self.first[column + 1]]
                    own[k - 1] = -np.inf
                    own[k : k + 2] += tuning.HEAD_START
        for i, parent in enumerate(parents):
            for column, _ in parent:
                scores[i, self.first[column] : self.first[column + 1]] = -np.inf
        count = min(tuning.SHORTLIST, 48 + 2 * len(self.terms))
        best = np.argsort(-scores, axis=None, kind="stable")[: min(2 * count, np.isfinite(scores).sum())]
        pairs = zip(*np.unravel_index(best, scores.shape), strict=True)
        found = dict.fromkeys(_with(parents[i], int(self.columns[a]), int(self.degrees[a])) for i, a in pairs)
        present = set(self.terms)
        return [term for term in found if term not in present][:count]

    def _along_new_variables(self, parents: Sequence[Term]) -> Array:
        rows = self.rows
        plain = term_values(parents, Observations(rows.legs, rows.y, rows.roots, rows.ordered))
        plain *= self.residuals / math.sqrt(self.noise)
        return np.hstack([plain[:, rows.along == j] @ leg[1:, rows.along == j].T for j, leg in enumerate(rows.legs)])

    def hurdles(self, terms: Sequence[Term]) -> Array:
        """The squared z-score that each term must reach. It is higher the less the present terms suggest it."""
        present, supports = set(self.terms), set(map(_support, self.terms))
        taken, d = Counter(map(len, supports)), len(self.rows.sizes)
        used = {column for support in supports for column in support}
        hurdles = np.full(len(terms), tuning.ENTRY)
        for i, term in enumerate(terms):
            if _support(term) not in supports:
                known = used.issuperset(_support(term))
                rivals = math.comb(len(used) if known else d, len(term))
                hurdles[i] += tuning.SURPRISE + 2 * math.log(max(rivals / (1 + known * taken[len(term)]), 1))
            for column, k in term:
                below = next((low for low in range(k - 1, -1, -1) if _with(term, column, low) in present), -1)
                gap = k - below if self.rows.ordered[column] else 1 + (below < 0)
                hurdles[i] += 2 * math.log(gap * max(gap - 1, 1))  # odds that sum to a finite number over all gaps
        return hurdles

    def extend(self, room: int) -> bool:
        """Add up to ``room`` terms, one by one, each for what it explains beyond all those before it."""
        terms = self.shortlist()
        if not terms:
            return False
        values = term_values(terms, self.rows)
        own, cross = values @ values.T, self.values @ values.T
        explained = self.factor @ cross
        schur, moments = own - explained.T @ explained, values @ self.residuals
        self.work += values.size * (len(terms) + 2 * len(self.terms) + 400)
        inflation, hurdles = _inflations(values, self.residuals), self.hurdles(terms)
        left, least = np.diag(schur).copy(), 1e-9 * np.diag(own) + 1e-300
        squares, taken, steps = self.noise * self.spare, [], np.zeros((room, len(terms)))
        for count in range(room):
            gains = np.where(left > least, moments**2 / np.maximum(left, least), 0)
            noise = np.maximum((squares - gains) / max(self.spare - count - 1, 1), EXACT + 1e-9 * self.noise)
            scores = gains / (noise * inflation * hurdles)
            best = int(np.argmax(np.where(scores > 1, gains / (inflation * hurdles), 0)))
            if scores[best] <= 1:
                break
            steps[count] = (schur[best] - steps[:count, best] @ steps[:count]) / math.sqrt(left[best])
            moments = moments - steps[count] * moments[best] / math.sqrt(left[best])
            left, squares = left - steps[count] ** 2, squares - gains[best]
            taken.append(best)
        if taken:
            self.terms += [terms[i] for i in taken]
            self.values = np.vstack([self.values, values[taken]])
            self.gram = np.block([[self.gram, cross[:, taken]], [cross[:, taken].T, own[np.ix_(taken, taken)]]])
            self.ridge = np.append(self.ridge, np.zeros(len(taken)))
            self.inflation = np.append(self.inflation, inflation[taken])
            self.solve()
        return bool(taken)

    def prune(self) -> None:
        self.inflation = _inflations(self.values, self.residuals)
        covariance = self.factor.T @ self.factor
        keep, self.ridge = shrink(covariance, self.coefficients, self.ridge, self.noise * self.inflation, tuning.EXIT)
        self.terms = [self.terms[i] for i in keep]
        self.values, self.gram = self.values[keep], self.gram[np.ix_(keep, keep)]
        self.ridge, self.inflation = self.ridge[keep], self.inflation[keep]
        self.work += 400 * self.values.size
        self.solve()


def shrink(covariance: Array, coefficients: Array, ridge: Array, noise: Array, least: float) -> tuple[Array, Array]:
    """The terms to keep, dropping the weakest one by one, and the penalties that maximise the evidence."""
    covariance, kept = covariance.copy(), np.ones(len(ridge), bool)
    while True:
        variances = np.where(kept, np.maximum(np.diag(covariance), 1e-300), 1)
        precision = np.maximum(1 / variances - ridge, 1e-12 / variances)
        scores = np.where(kept, (coefficients / variances) ** 2 / (precision * noise), np.inf)
        scores[0] = np.inf
        worst = int(np.argmin(scores))
        if scores[worst] >= least:
            return np.flatnonzero(kept), precision / (scores - 1)
        share = covariance[worst] / variances[worst]
        coefficients = coefficients - share * coefficients[worst]
        covariance -= np.outer(share, covariance[worst])
        kept[worst] = False


def grow(rows: Observations, order: int, budget: float, start: Sequence[Term] = ((),)) -> Expansion:
    """An expansion in products of at most ``order`` variables, for about ``budget`` multiplications."""
    growth = _Growth(rows, start, order)
    most = min(tuning.MOST_TERMS, tuning.MOST_VALUES // len(rows), (len(rows) + 1) * 3 // 5)
    slow = 0
    converged = False
    for _ in range(tuning.ROUNDS):
        before, room = growth.noise, min(most - len(growth.terms), 8 + len(growth.terms))
        if room <= 0 or growth.work > budget:
            break
        converged = before <= EXACT or not growth.extend(room)
        growth.prune()
        slow = slow + 1 if growth.noise > (1 - tuning.SETTLED) * before else 0
        converged = converged or slow == 2
        if converged:
            break
    return Expansion(growth.terms, growth.coefficients, growth.ridge, float(np.median(growth.inflation)), converged)


def widened(expansion: Expansion, rows: Observations, reach: int) -> Expansion:
    """The same function, with idle terms that differ from its strongest ones in one degree, by up to ``reach``."""
    terms = dict.fromkeys(expansion.terms)
    most = min(2 * len(terms) + tuning.SHORTLIST // 2, tuning.MOST_TERMS)
    for i in np.argsort(-np.abs(expansion.coefficients), kind="stable"):
        term = expansion.terms[i]
        for column, k in term or [(column, 0) for column in range(len(rows.sizes))]:
            if len(terms) < most and rows.ordered[column]:
                near = range(max(k - reach, 0), min(k + reach + 1, rows.sizes[column]))
                terms.update(dict.fromkeys(_with(term, column, other) for other in near))
    new = len(terms) - len(expansion.terms)
    # Such a term was too small for ``rows`` to admit, which says how small it is.
    ridge = np.append(expansion.ridge, np.full(new, len(rows) / tuning.ENTRY))
    return replace(expansion, terms=list(terms), coefficients=np.pad(expansion.coefficients, (0, new)), ridge=ridge)


def pruned(expansion: Expansion, gram: Array, noise: float) -> Expansion:
    """An expansion without the terms that do not matter, given the ``gram`` matrix of the rows that it fits."""
    old, factor = expansion.coefficients, inverse_factor(gram, expansion.ridge)
    keep, ridge = shrink(factor.T @ factor, old, expansion.ridge, np.full(len(old), noise), tuning.ENTRY)
    factor = inverse_factor(gram[np.ix_(keep, keep)], ridge := ridge[keep])
    pull = np.delete(gram[keep], keep, axis=1) @ np.delete(old, keep) + (expansion.ridge[keep] - ridge) * old[keep]
    terms = [expansion.terms[i] for i in keep]
    return replace(expansion, terms=terms, coefficients=old[keep] + factor.T @ (factor @ pull), ridge=ridge)


def linear(rows: Observations) -> Expansion:
    """Ridge regression on each variable's first function, or on all of them if they have no order."""
    counts = [min(size, 2) if ordered else size for size, ordered in zip(rows.sizes, rows.ordered, strict=True)]
    terms: list[Term] = [(), *(((j, k),) for j, count in enumerate(counts) for k in range(1, count))]
    values = term_values(terms, rows)
    centre = values[0] / np.linalg.norm(values[0])
    rest, y = values[1:] - np.outer(values[1:] @ centre, centre), rows.y - centre * (centre @ rows.y)
    spectrum, vectors = np.linalg.eigh(rest @ rest.T)
    spectrum, moments = np.maximum(spectrum, 0), vectors.T @ (rest @ y)
    penalties = len(rows) * np.logspace(-13, 3, 65)[:, None]
    squares = y @ y - (moments**2 * (spectrum + 2 * penalties) / (spectrum + penalties) ** 2).sum(axis=1)
    spare = np.maximum(len(rows) - 2 - (spectrum / (spectrum + penalties)).sum(axis=1), 1e-9)
    penalty = penalties[np.argmin(np.maximum(squares, 1e-14 * (y @ y)) / spare**2), 0]  # generalised cross-validation
    slopes = vectors @ (moments / (spectrum + penalty))
    constant = values[0] @ (rows.y - slopes @ values[1:]) / (values[0] @ values[0])
    return Expansion(terms, np.append(constant, slopes), np.append(0, np.full(len(slopes), penalty)))
