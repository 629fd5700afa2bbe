"""Seeded random trees and tensors, and a dense reference that shares no code with the library."""

import numpy as np

from treenet.network import Tree, TreeTensor

DTYPES = (np.float64, np.complex128, np.float32, np.complex64)


def random_tree(rng, variables):
    """Any degree, and any number of variables on a node: inner nodes may hold several and leaves none."""
    count = int(rng.integers(1, len(variables) + 3))
    parents = [None] + [int(rng.integers(max(0, i - rng.integers(1, 5)), i)) for i in range(1, count)]
    homes = rng.integers(count, size=len(variables))
    shuffled = [variables[i] for i in rng.permutation(len(variables))]
    held = [[v for v, home in zip(shuffled, homes, strict=True) if home == node] for node in range(count)]
    return Tree(parents, held, variables=variables)


def random_tensor(rng, tree, sizes, dtype=np.float64):
    ranks = {edge: int(rng.integers(1, 4)) for edge in tree.edges}
    cores = TreeTensor.random(tree, sizes, ranks, seed=rng, dtype=dtype).cores
    return TreeTensor(tree, cores, log_scale=float(rng.normal()))


def random_case(seed):
    """A generator, two tensors on one random tree, and a relative tolerance for their dtype."""
    rng, dtype = np.random.default_rng(seed), DTYPES[seed % 4]
    d = int(rng.integers(1, 7))
    tree = random_tree(rng, list("uebdca"[:d]) if seed % 3 else list(range(d)))
    sizes = rng.integers(1, 5, size=d).tolist()
    a, b = (random_tensor(rng, tree, sizes, dtype) for _ in range(2))
    return rng, a, b, 1000 * float(np.finfo(dtype).eps)


def dense(tensor):
    tree, d = tensor.tree, len(tensor.tree.variables)
    operands = []
    for node, core in zip(tree.nodes, tensor.cores, strict=True):
        labels = [tree.variables.index(v) for v in node.variables] + [d + edge.index for edge in node.edges]
        operands += [core.astype(np.result_type(core, float)), labels]
    return np.einsum(*operands, list(range(d)), optimize="greedy") * np.exp(tensor.log_scale)


def assert_close(actual, expected, rtol):
    actual = dense(actual) if isinstance(actual, TreeTensor) else actual
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(np.ravel(actual - expected)) <= rtol * np.linalg.norm(np.ravel(expected))
