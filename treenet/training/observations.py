"""Values and slopes of a function at scattered points, in the form that the least-squares fits read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from treenet.inputs import Array
from treenet.network import TreeTensor, rescaled, sweep

EXACT = 1e-26  # a mean squared error that is only rounding, for values of spread 1
CHUNK = 2048  # rows whose features are held at once, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class Observations:
    """``y[i]`` is about ``roots[i]`` times the contraction of a tensor with the vectors ``legs[j][:, i]``.

    Each variable's functions are orthonormal. If it is ``ordered``, they run from smooth to rough. ``roots`` are the
    roots of the weights. Row ``i`` is a derivative along the variable ``along[i]``, or a value if that is -1.
    """

    legs: Sequence[Array]
    y: Array
    roots: Array
    ordered: Sequence[bool]
    along: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(leg) for leg in self.legs)

    def where(self, part: slice) -> Observations:
        """Some of the rows."""
        along = None if self.along is None else self.along[part]
        return Observations([leg[:, part] for leg in self.legs], self.y[part], self.roots[part], self.ordered, along)

    def thinned(self, stride: int) -> Observations:
        """One row in every ``stride``, or in a few more, so as not to fall in step with the slopes of each point."""
        width = 1 if self.along is None else len(np.unique(self.along))
        while math.gcd(stride, width) > 1:
            stride += 1
        part = self.where(slice(None, None, stride))
        return replace(part, legs=[np.ascontiguousarray(leg) for leg in part.legs])

    def chunks(self) -> Iterator[Observations]:
        return (self.where(slice(start, start + CHUNK)) for start in range(0, len(self), CHUNK))

    def residuals(self, tensor: TreeTensor) -> Array:
        """What ``tensor`` leaves of ``y``. It may use only the leading functions of a variable."""
        values = rescaled(*sweep(tensor, lambda j: self.legs[j][: tensor.sizes[j]]))
        return self.y - self.roots * values

    def loss(self, tensor: TreeTensor) -> float:
        with np.errstate(over="ignore"):  # a random product of many variables can be huge, and then simply loses
            return float(np.mean(self.residuals(tensor) ** 2))


def row_products(first: Array, legs: Sequence[Array]) -> Array:
    """``first``, of shape ``(n,)``, times every product of one row from each leg, with the last leg's index fastest."""
    products = first[None]
    for leg in legs:
        products = (products[:, None] * leg).reshape(-1, len(first))
    return products


def inverse_factor(gram: Array, ridge: Array) -> Array:
    """A matrix ``f`` for which ``f.T @ f`` is the inverse of ``gram + diag(ridge)``."""
    jitter = 1e-14
    while jitter < 1:
        factor, failed = lapack.dpotrf(gram + np.diag(ridge + jitter * np.diag(gram) + 1e-200), lower=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True)[0]
        jitter *= 100
    raise ValueError("the least-squares problem is not finite; rescale the data")
