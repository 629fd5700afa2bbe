"""Truncation to lower ranks, with a guaranteed error.

Edges are truncated from the leaves to the root, so the kept subspaces are nested. The pieces that are discarded are
then mutually orthogonal, and the squared error is at most the sum of the squared singular values that were dropped.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from treenet.errors import warn
from treenet.inputs import Array, as_count, as_positive
from treenet.network.algebra import constant, settled
from treenet.network.linalg import eigh, quick_factor, squared_norm, svd, tall_qr
from treenet.network.orthogonal import Factors, absorb, inner_factors, outer_factors
from treenet.network.pruning import Parts
from treenet.network.scaling import LOG2, normalized

if TYPE_CHECKING:
    from treenet.network.tensor import TreeTensor


class Truncation:
    """Shares the squared relative error ``rtol**2`` among the edges. What one leaves unspent goes to the rest."""

    def __init__(self, edges: int, rtol: float | None, max_rank: int | None, dtype: Any) -> None:
        self.rtol = None if rtol is None else as_positive(rtol, "rtol", zero=True)
        self.max_rank = math.inf if max_rank is None else as_count(max_rank, "max_rank")
        self.eps = float(np.finfo(dtype).eps)
        noise = self.eps * (100 if self.eps < 1e-10 else 10)
        self.share = noise**2 if self.rtol is None else min(self.rtol, 1.0) ** 2 / max(edges, 1)
        self.edges, self.left, self.spent = edges, edges, 0.0

    @property
    def _allowed(self) -> float:
        """The share of the squared norm that the next edge may drop."""
        return self.share if self.rtol is None else max(self.share, (self.share * self.edges - self.spent) / self.left)

    def _choose(self, squares: list[float]) -> tuple[int, float]:
        """The rank to keep, given the squared singular values in ascending order, and the share that it drops."""
        tails = list(accumulate(squares))
        dropped = bisect_right(tails, self._allowed * tails[-1])
        rank = int(max(min(len(tails) - dropped, self.max_rank), 1))
        return rank, tails[-rank - 1] / tails[-1] if rank < len(tails) and tails[-1] else 0.0

    def _by_svd(self, matrix: Array) -> tuple[Array, float]:
        u, values, _ = svd(matrix)
        rank, loss = self._choose(((values[::-1] / (values[0] or 1.0)).astype(float) ** 2).tolist())
        return u[:, :rank], loss

    def _by_qr(self, matrix: Array) -> tuple[Array, float]:
        """The SVD of a tall matrix starts with its QR factorisation, which is enough where nothing can be dropped."""
        if matrix.shape[0] < matrix.shape[1]:
            return self._by_svd(matrix)
        q, r, least = tall_qr(matrix)
        if len(r) <= self.max_rank and least * least > self._allowed * squared_norm(r) > 0:
            return q, 0.0
        u, loss = self._by_svd(r)
        return q @ u, loss

    def _by_gram(self, matrix: Array) -> tuple[Array, float] | None:
        """Faster, from the eigenvectors of the Gram matrix; None where that would be less accurate than is needed.

        It adds an error of ``eps * s[0]**2 / s[rank - 1]``, and cannot see singular values under ``sqrt(eps) * s[0]``.
        """
        coarse = self.share > 1e-11
        capped = self.rtol is None and self.max_rank < matrix.shape[1]
        if self.eps > 1e-10 or matrix.shape[0] < matrix.shape[1] or not (coarse or capped):
            return None
        if (found := eigh(matrix.conj().T @ matrix)) is None:
            return None
        values, vectors = found
        squares = values.tolist()
        noise = self.eps * squares[-1]
        rank, loss = self._choose([abs(square) + noise for square in squares])
        if squares[-rank] <= (1e-8 if coarse or loss > 1e-11 else 1e-4) * squares[-1] or squares[-1] < 1e-200:
            return None
        return matrix @ (vectors[:, : -rank - 1 : -1] / np.sqrt(values[: -rank - 1 : -1])), loss

    def basis(self, matrix: Array) -> Array:
        """An orthonormal basis of the leading left singular vectors of the next edge's unfolding."""
        basis, loss = self._by_gram(matrix) or self._by_qr(matrix)
        self.left, self.spent = self.left - 1, self.spent + loss
        return basis

    def warn_if_missed(self) -> None:
        if self.rtol is not None and math.sqrt(self.spent) > self.rtol * (1 + 1e-9) + 100 * self.eps:
            warn(
                f"max_rank={self.max_rank} allows a relative error of up to {min(math.sqrt(self.spent), 1):.3g}, "
                f"above rtol={self.rtol:g}; raise max_rank, or leave out rtol",
            )


def round_tensor(tensor: TreeTensor, rtol: float | None, max_rank: int | None) -> Parts:
    tensor, tree = tensor._tame, tensor.tree
    truncation = Truncation(len(tree.edges), rtol, max_rank, tensor.dtype)
    beside: set[int] = set()  # only subtrees that have a sibling enter an outer factor, so a chain needs none
    for edge in reversed(tree.edges):
        if len(edge.parent.children) > 1 or edge.parent.index in beside:
            beside.add(edge.index)
    inner = inner_factors(tensor, beside, quick_factor)
    outer = outer_factors(tensor, range(len(tree.edges)), inner, quick_factor)
    projections: Factors = {}
    cores = []
    for edge in tree.edges:
        core, exponent = absorb(tensor.cores[edge.index], edge.child, projections)
        matrix = core.reshape(-1, core.shape[-1])
        basis = truncation.basis(matrix @ outer[edge.index][0].T)
        projection, power = normalized(basis.conj().T @ matrix)
        projections[edge.index] = projection, exponent + power
        cores.append(basis.reshape(*core.shape[:-1], -1))
    root, exponent = absorb(tensor.cores[-1], tree.root, projections)
    truncation.warn_if_missed()
    if not root.any():
        return constant(tree, tensor.sizes, 0, tensor.dtype)
    return settled(tree, [*cores, root], tensor.log_scale + exponent * LOG2)
