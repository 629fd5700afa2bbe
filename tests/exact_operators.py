"""Operators built from the exact moments of Gaussian kernels, and their closed forms."""

from functools import cache

import numpy as np
from scipy.linalg import expm

import treenet as tn
from treenet import markov

BOX = (-1.0, 1.0)
ENDS = (-4.5, 4.5)
RATES = np.array([[1.0, -0.6], [0.3, 1.5]])
SIGMA = 1.0
SDE = markov.OrnsteinUhlenbeck(RATES, SIGMA)


def moments(t=0.5):
    """The matrix and the covariance with ``X_t ~ N(matrix @ x, covariance)``."""
    block = expm(t * np.block([[RATES, SIGMA**2 * np.eye(2)], [np.zeros((2, 2)), -RATES.T]]))
    return block[2:, 2:].T, block[2:, 2:].T @ block[:2, 2:]


def gaussian(y, mean, covariance):
    gap = y - mean
    exponent = np.einsum("...i,ij,...j->...", gap, np.linalg.inv(covariance), gap)
    return np.exp(-exponent / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))


@cache
def joint_moments(t=0.5, tilt=0.0):
    """Of the coupled pair of sites, whose starts have the density ``1 + tilt * x_0`` relative to the uniform one."""
    bases = [tn.Legendre(9, BOX)] * 2 + [tn.Legendre(40, ENDS)] * 2
    (xs, x_weights), (ys, y_weights) = bases[0].quadrature(12), bases[2].quadrature(64)
    grid = np.stack(np.meshgrid(xs, xs, ys, ys, indexing="ij"), axis=-1)
    decay, covariance = moments(t)
    values = gaussian(grid[..., 2:], grid[..., :2] @ decay.T, covariance) * (1 + tilt * grid[..., 0])
    for rows in [bases[0].rows(xs) * x_weights] * 2 + [bases[2].rows(ys) * y_weights] * 2:
        values = np.tensordot(values, rows, (0, 1))
    return values, bases


def joint(tree, t=0.5, tilt=0.0):
    values, bases = joint_moments(t, tilt)
    return tn.Density(tn.TreeTensor.from_dense(values, tree, rtol=1e-8), bases)


@cache
def coupled(sites=None, t=0.5, tilt=0.0):
    """The operator of `SDE`."""
    sites = sites or tn.Tree.balanced(2)
    dynamics = None if tilt else markov.Dynamics(SDE, 0.0, t, 0.005)
    density = joint(markov.interlace(sites), t, tilt)
    return markov.MarkovOperator(density, sites, t=t, uniform_start=not tilt, dynamics=dynamics)


@cache
def with_kernel():
    """The same conditional from a kernel with tilted starts, on a tree without pair nodes, beside a wrong joint."""
    sites = tn.Tree.balanced(2)
    variables = markov.interlace(sites).variables
    tree = tn.Tree(
        [2, 2, 6, 5, 5, 6, None], [[variables[0]], [variables[1]], [], [variables[2]], [variables[3]], [], []]
    )
    tree = tn.Tree(tree.parents, [node.variables for node in tree.nodes], variables=variables)
    return markov.MarkovOperator(coupled(t=1.0).joint, sites, uniform_start=True, kernel=joint(tree, tilt=0.7))


def independent(sites, pair, x_basis, y_basis, **options):
    """Sites that evolve alike and apart; ``pair[k, l]`` is ``E[b_k(x) b_l(y)]``."""
    tree, cores = markov.interlace(sites), []
    for node in tree.nodes:
        if node.variables:
            cores.append(np.eye(len(pair)) if node.variables[0][0] == "x" else pair.T)
        elif node.children and node.children[0].variables:
            cores.append(np.eye(len(pair)).reshape(len(pair), len(pair), *[1] * (node.degree - 2)))
        else:
            cores.append(np.ones((1,) * node.degree))
    bases = [x_basis] * len(sites.variables) + [y_basis] * len(sites.variables)
    options = {"uniform_start": True} | options
    return markov.MarkovOperator(tn.Density(tn.TreeTensor(tree, cores), bases), sites, **options)


def decaying(sites, decay=0.6, spread=0.5, tilt=0.0, **options):
    """Independent sites with ``y = decay * x + spread * noise``."""
    x_basis, y_basis = tn.Legendre(10, BOX), tn.Legendre(44, ENDS)
    (xs, x_weights), (ys, y_weights) = x_basis.quadrature(24), y_basis.quadrature(96)
    values = np.exp(-((ys - decay * xs[:, None]) ** 2) / (2 * spread**2)) * (1 + tilt * xs[:, None])
    pair = (x_basis.rows(xs) * x_weights) @ values @ (y_basis.rows(ys) * y_weights).T
    return independent(sites, pair, x_basis, y_basis, **options)


def points(n, d=2, seed=0):
    return np.random.default_rng(seed).uniform(*BOX, (n, d))
