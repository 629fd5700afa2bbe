"""Interlaced trees, regrouping and the contraction over y, against dense arrays on random trees."""

import numpy as np
import pytest

import treenet as tn
from treenet.errors import SizeError
from treenet.markov.operators.interlacing import interlace
from treenet.network import sweep
from treenet.network.coupling import Coupling, product_factor, sum_factor, tensor_factor
from treenet.network.regrouping import regroup


def random_tree(variables, rng):
    """Nodes of any degree, with none, one or several variables."""
    count = rng.integers(1, 2 * len(variables) + 1)
    places = rng.integers(count, size=len(variables))
    held = [[v for v, place in zip(variables, places, strict=True) if place == i] for i in range(count)]
    return tn.Tree([None] + [int(rng.integers(i)) for i in range(1, count)], held, variables=variables)


def dense(tensor):
    indices = np.indices(tensor.sizes).reshape(len(tensor.sizes), -1)
    values, log_scale = sweep(tensor, lambda j: np.eye(tensor.sizes[j])[:, indices[j]])
    return (values * np.exp(log_scale)).reshape(tensor.sizes)


@pytest.mark.parametrize("seed", range(10))
def test_interlacing_pairs_each_variable_and_keeps_every_split(seed):
    sites = random_tree(["a", 3, ("c", 1), "d"][: 1 + seed % 4], np.random.default_rng(seed))
    tree = interlace(sites)
    assert tree.variables == tuple((side, v) for side in "xy" for v in sites.variables)
    for v in sites.variables:
        assert tree.node_of(("x", v)).parent.children == (tree.node_of(("x", v)), tree.node_of(("y", v)))
    splits = {edge.split[0] for edge in tree.edges}
    assert all({(side, v) for side in "xy" for v in edge.split[0]} in splits for edge in sites.edges)


def test_interlacing_a_grid_keeps_it_binary_with_its_positions():
    sites = tn.Tree.grid((3, 4))
    tree = interlace(sites)
    assert len(tree.nodes) == 4 * 12 - 1
    np.testing.assert_array_equal(tree.positions, np.vstack([sites.positions] * 2))
    with pytest.raises(TypeError, match="sites must be a Tree"):
        interlace(12)


@pytest.mark.parametrize("seed", range(40))
def test_regrouping_keeps_the_entries(seed):
    rng = np.random.default_rng(seed)
    d = 1 + seed % 5
    tensor = tn.TreeTensor.random(random_tree(list(range(d)), rng), 3, 2, seed=seed)
    tree = random_tree(list(range(d + seed % 3)), rng)
    moved = regroup(tensor, tree)
    assert moved.tree == tree
    np.testing.assert_allclose(dense(moved).reshape(tensor.sizes), dense(tensor), atol=1e-11)


def test_regrouping_a_long_chain_keeps_ranks_low_and_refuses_a_hopeless_tree():
    tensor = tn.TreeTensor.random(tn.Tree.chain(300), 3, 3, seed=0)
    assert max(regroup(tensor, tn.Tree.balanced(300)).ranks.values()) <= 9
    order = np.random.default_rng(0).permutation(300)
    shuffled = tn.Tree([*range(1, 300), None], [[int(v)] for v in order])
    with pytest.raises(SizeError):
        regroup(tensor, shuffled)


@pytest.mark.parametrize("seed", range(24))
def test_integrals_and_their_derivatives_match_dense_arrays(seed):
    rng = np.random.default_rng(seed)
    d, n = 1 + seed % 3, 5
    sites = random_tree(list(range(d)), rng)
    tree = interlace(sites) if seed % 2 else random_tree(list(interlace(sites).variables), rng)
    joint = tn.TreeTensor.random(tree, [3] * d + [4] * d, 3, seed=seed)
    vectors, ones, rows = rng.normal(size=(d, 4)), np.tile(np.eye(4)[0], (d, 1)), rng.normal(size=(d, 3, n))
    general = tn.TreeTensor.random(sites, 4, 2, seed=seed + 1).rename({v: ("y", v) for v in range(d)})
    factors = [
        sum_factor(tree, ones, [vectors[0], None, vectors[-1]][:d]),
        product_factor(tree, vectors),
        tensor_factor(regroup(general, tree), [4] * d),
    ]

    def outer(parts):
        return dense(tn.TreeTensor.product(sites, list(parts)))

    additive = sum(outer(np.where(np.arange(d)[:, None] == j, vectors, ones)) for j in range(0, d, 2))
    functions = np.stack([outer(ones), additive, outer(vectors), dense(general)], axis=-1)
    over_y = np.tensordot(dense(joint), functions, d)

    def exact(rows):
        return np.stack([np.tensordot(outer(rows[:, :, i]), over_y, d) for i in range(n)], axis=1)

    coupling = Coupling(joint, factors)
    done = coupling.ascend(lambda j: rows[j], n, hold=True)
    results = coupling.results(done)
    np.testing.assert_allclose(np.vstack([v * np.exp(scale) for v, scale in results]), exact(rows), atol=1e-10)

    weights = rng.normal(size=(4, n))
    scaled = [w * np.exp(r.log_scale) for w, r in zip(np.split(weights, [2, 3]), results, strict=True)]
    slopes, step = coupling.descend(done, scaled), rng.normal(size=(3, n))
    for j in range(d):  # the integrals are linear in each variable's rows
        moved = np.where(np.arange(d)[:, None, None] == j, step, rows)
        np.testing.assert_allclose((slopes[j] * step).sum(axis=0), (weights * exact(moved)).sum(axis=0), atol=1e-9)
