"""Bases, densities and samples that the tests of functions and of density fits share."""

import numpy as np

from treenet.functions import BSpline, Discrete, Fourier, Hermite, Legendre, Mapped
from treenet.network import TreeTensor


class Waves:
    """A user's basis with the fewest members: not orthogonal, and without the constant."""

    size, domain = 3, (0.0, 2.0)

    def __call__(self, x):
        return np.stack([np.exp(x), np.sin(3 * x), x], axis=1)


SKEWED = Mapped(Legendre(3), (0, 0.2, 1, 3, 9), (0, 0.1, 0.6, 0.9, 1))
BASES = (Legendre(4, (1, 4)), Fourier(2, (0, 3)), Hermite(3, mean=1, std=2), BSpline(6, (0, 2)), Discrete(4), SKEWED)


def inside(rng, bases, n):
    return np.stack([basis.measure.quantile(rng.uniform(0.01, 0.99, n)) for basis in bases], axis=1)


def mixture_tensor(rng, tree, sizes, rank, strength=0.3):
    """A mixture of products of ``1 + small terms``. It is positive for a small ``strength``, and signed for a large."""
    cores = []
    for node, core in zip(tree.nodes, TreeTensor.random(tree, sizes, rank).cores, strict=True):
        edges = core.shape[len(node.columns) :]
        core = rng.random(edges) ** 4
        for column in reversed(node.columns):
            factor = strength * rng.uniform(-1, 1, (sizes[column], *edges)) / max(sizes[column] - 1, 1)
            factor[0] = 1
            core = factor.reshape(sizes[column], *[1] * (core.ndim - len(edges)), *edges) * core
        cores.append(core)
    return TreeTensor(tree, cores)


def gaussian_chain(rng, n, d, correlation):
    """Samples, and their covariance ``correlation ** |i - j|``."""
    covariance = correlation ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return rng.standard_normal((n, d)) @ np.linalg.cholesky(covariance).T, covariance
