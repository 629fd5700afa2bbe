"""Learn a tree from the mutual information between columns.

The spanning tree of greatest information (Chow-Liu) is right when columns depend on each other directly. Clustering
is right when they share hidden causes, and better on lattices. It is taken when its cuts carry clearly less.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from treenet.defaults import rows as tuning
from treenet.errors import warn
from treenet.inputs import Array, Seed, as_floats, as_rows, as_seed, require_finite
from treenet.network.builders import column_order
from treenet.network.limits import check_size
from treenet.network.nodes import abridged
from treenet.network.tree import Tree


def learn_tree(samples: Any, weights: Any, seed: Seed) -> Tree:
    if hasattr(samples, "columns"):
        variables = column_order(samples.columns)
    else:
        samples = samples if isinstance(samples, np.ndarray) else as_floats(samples, "samples")
        if samples.ndim not in (1, 2):
            raise ValueError(f"samples has shape {samples.shape}; pass shape (n, d), with one sample in each row")
        samples = samples[:, None] if samples.ndim == 1 else samples
        variables = tuple(range(samples.shape[1]))
    rows, d = as_rows(samples, variables, "samples")[0], len(variables)
    if len(rows) < 2 or not d:
        raise ValueError(f"samples has shape {rows.shape}; learning a tree needs at least 2 rows and 1 column")
    check_size((d, d), "the table of dependence between columns", "use Tree.balanced or Tree.grid")
    _check_columns(rows, variables)
    count = 8 if d <= 400 else 4
    limit = int(np.clip(tuning.WORK / (count * d) ** 2, tuning.MIN_ROWS, tuning.MAX_ROWS))
    chosen, weights = _choose_rows(rows, _as_weights(weights, len(rows)), limit, seed)
    rows = as_floats(rows[chosen], "samples")
    features = np.empty((d, count, len(rows)), dtype=np.float32)
    for column in range(d):
        features[column] = _features(rows[:, column], weights, count)
    return _best_tree(features, 1 / np.sum(weights**2), variables)


def _best_tree(features: Array, n: float, variables: Sequence[Hashable]) -> Tree:
    def build(parents: list[int]) -> Tree:
        held = [[variable] for variable in variables] + [[]] * (len(parents) - d)
        return Tree(parents, held, variables=variables).binarize()

    d, information = len(variables), _information(features, n)
    spanning = build(_spanning_tree(information, noise=(2 * np.log(d) + 3) / n))
    if not 3 < d <= min(tuning.MAX_CLUSTERED, n / 4):
        return spanning
    clustered, scores = build(_clustering(information)), features[:, 0].astype(float)
    first, second = (_cut_information(tree, scores @ scores.T, n) for tree in (spanning, clustered))
    return clustered if second < 0.97 * first - d * d / n else spanning


def _check_columns(rows: Array, variables: Sequence[Hashable]) -> None:
    step, varies = max(2**20 // len(variables), 1), np.zeros(len(variables), dtype=bool)
    for start in range(0, len(rows), step):
        block = as_floats(rows[start : start + step], "samples")
        require_finite(block, "samples", variables, start)
        varies |= (block != as_floats(rows[0], "samples")).any(axis=0)
    if not varies.all():
        names = abridged([variables[column] for column in np.flatnonzero(~varies).tolist()])
        message = f"samples is constant in the columns {names}, so their place in the tree is arbitrary"
        warn(message)


def _as_weights(weights: Any, n: int) -> Array:
    if weights is None:
        return np.ones(n)
    weights = as_floats(weights, "weights")
    if weights.shape != (n,):
        raise ValueError(f"weights has shape {weights.shape}; give one weight for each of the {n} samples")
    if not np.isfinite(weights).all() or weights.min() < 0 or not weights.any():
        raise ValueError("weights must be finite, at least 0, and not all 0")
    return weights / weights.max()


def _choose_rows(rows: Array, weights: Array, limit: int, seed: Seed) -> tuple[Array, Array]:
    # Enough to tell one table from another.
    some = as_floats(rows[:: len(rows) // tuning.MIN_ROWS + 1], "samples")
    rng, chosen = np.random.default_rng(as_seed(seed, "Tree.from_samples", some, weights)), np.flatnonzero(weights)
    if len(chosen) > limit:
        chosen = np.sort(rng.choice(chosen, limit, replace=False))
    return chosen, weights[chosen] / weights[chosen].sum()


def _features(column: Array, weights: Array, count: int) -> Array:
    """Orthonormal, centred functions of a column's rank, from smooth to rough, times the roots of the weights.

    The first is the normal score, which is all that Gaussian dependence needs. Cosines catch the other kinds.
    """
    from scipy.special import ndtri

    level = np.unique(column, return_inverse=True)[1]
    mass = np.bincount(level, weights)
    rank = np.clip(np.cumsum(mass) - mass / 2, 1e-9, 1 - 1e-9)
    raw = [ndtri(rank), *np.cos(np.pi * np.arange(2, count + 1)[:, None] * rank)]
    basis = np.zeros((count + 1, len(rank)))
    basis[0] = np.sqrt(mass)
    for k, function in enumerate(raw, 1):
        vector = function * basis[0]
        vector -= (basis[:k] @ vector) @ basis[:k]
        length = np.linalg.norm(vector)
        basis[k] = vector / length if length > 1e-6 else 0  # a column with few values has few functions
    return basis[1:, level] * np.sqrt(weights / mass[level])


def _information(features: Array, n: float) -> Array:
    """The ``(d, d)`` mutual information ``-log det(I - C C^T) / 2``, for the features' cross-correlations ``C``.

    Each pair uses the number of features that gives it the most, after a penalty for what noise alone would give.
    """
    d, count, _ = features.shape
    flat, table = features.reshape(d * count, -1), np.full((d, d), -np.inf, dtype=np.float32)
    for start in range(0, d, 64):
        stop = min(start + 64, d)
        products = flat[start * count : stop * count] @ flat[start * count :].T
        blocks = products.reshape(stop - start, count, d - start, count).transpose(0, 2, 1, 3)
        best = table[start:stop, start:]
        for k in (k for k in (1, 2, 4, 8) if k <= count):
            leading = blocks[..., :k, :k]
            information = np.einsum("ijab,ijab->ij", leading, leading) / 2  # the first order is enough where it is weak
            strong = leading[information > 0.02].astype(float)
            determinants = np.linalg.slogdet((1 + 1e-4) * np.eye(k) - strong @ strong.transpose(0, 2, 1))[1]
            information[information > 0.02] = (k * np.log1p(1e-4) - determinants) / 2
            np.maximum(best, information - (k * k + 4 * k) / (2 * n), out=best)
    return np.maximum(table, table.T)


def _spanning_tree(information: Array, noise: float) -> list[int]:
    """The parents in Prim's maximum spanning tree. Groups with only noise between them hang from one more node."""
    d = len(information)
    parents, best, outside = [-1] * d, np.full(d, noise), np.ones(d, dtype=bool)
    nearest = np.full(d, -1)
    last: list[int] = []  # in each group, the column that joined last, which is a leaf
    for _ in range(d):
        node = int(np.argmax(np.where(outside, best, -np.inf)))
        parents[node], outside[node] = int(nearest[node]), False
        last[len(last) - (parents[node] >= 0) :] = [node]
        closer = outside & (information[node] > best)
        nearest[closer], best[closer] = node, information[node, closer]
    for node in last:  # root each group at that leaf, so that a path becomes a chain
        previous = d if len(last) > 1 else -1
        while node >= 0:
            following, parents[node] = parents[node], previous
            node, previous = following, node
    return parents + [-1] * (len(last) > 1)


def _clustering(information: Array) -> list[int]:
    """The parents in an average-linkage clustering, by the correlation that a Gaussian pair would have."""
    from scipy.cluster.hierarchy import linkage

    d = len(information)
    pairs = np.maximum(information[np.triu_indices(d, 1)], 0).astype(float)
    parents = [-1] * (2 * d - 1)
    for node, (first, second, *_) in enumerate(linkage(1 - np.sqrt(-np.expm1(-2 * pairs)), "average"), d):
        parents[int(first)] = parents[int(second)] = node
    return parents


def _cut_information(tree: Tree, correlation: Array, n: float) -> float:
    """The Gaussian mutual information between the two sides of an edge, less its bias, summed over the edges."""
    d = len(correlation)
    correlation = correlation + 1e-4 * np.eye(d)
    precision, total = np.linalg.inv(correlation), 0.0
    for edge in tree.edges:
        side = edge.inner_columns
        side = side if 2 * len(side) <= d else np.setdiff1d(np.arange(d), side)
        repeated = edge.parent is tree.root and not tree.root.variables and edge.child is tree.root.children[0]
        if len(side) > 1 and not repeated:  # every tree cuts off each single variable
            logdets = (np.linalg.slogdet(matrix[np.ix_(side, side)])[1] for matrix in (correlation, precision))
            total += sum(logdets) / 2 - len(side) * (d - len(side)) / (2 * n)
    return total
