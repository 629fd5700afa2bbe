import numpy as np
import pytest

import treenet as tn
from treenet.network import CoreGradient, gradients

TREES = {
    "chain": tn.Tree.chain(4),
    "balanced": tn.Tree.balanced(range(5)),
    "star": tn.Tree.from_nested((0, 1, (2, 3), 4)),
    "crowded, with an empty leaf": tn.Tree([2, 2, None], [[0, 2], [], [1]], variables=range(3)),
    "one node": tn.Tree([None], [[0]]),
}


def dense_logs(network, sizes, cores, legs):
    """One point at a time, with Kronecker products."""
    logs = []
    for point in legs.T:
        vectors, sent = np.split(point, np.cumsum(sizes)), {}
        for node in network.tree.nodes:
            value = np.ones(1)
            for vector in [vectors[j] for j in node.columns] + [sent[child.index] for child in node.children]:
                value = value * vector if network.diagonal else np.kron(value, vector)
            sent[node.index] = network.matrix(cores, node.index) @ value if node.index in network.shapes else value
        logs.append(np.log(abs(sent[node.index][0])))
    return np.array(logs)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("name", TREES)
def test_the_derivatives_are_those_of_a_dense_contraction(name, diagonal):
    rng, tree = np.random.default_rng(0), TREES[name]
    sizes = [3 if diagonal else 2 + j % 3 for j in range(len(tree.variables))]
    ranks = [None if node.index == 1 and node.columns else 3 for node in tree.nodes[:-1]] + [1]
    network = CoreGradient(tree, sizes, ranks, diagonal=diagonal)
    cores, legs, weights = rng.normal(size=network.size), rng.normal(size=(sum(sizes), 7)), rng.normal(size=7)
    np.testing.assert_allclose(network.logs(cores, legs), dense_logs(network, sizes, cores, legs), atol=1e-10)
    in_cores, in_legs = network(cores, legs, weights)
    for a, b in [(1e-7 * rng.normal(size=cores.shape), 0 * legs), (0 * cores, 1e-7 * rng.normal(size=legs.shape))]:
        ahead, behind = (weights @ dense_logs(network, sizes, cores + s * a, legs + s * b) for s in (1, -1))
        assert in_cores @ a + np.sum(in_legs * b) == pytest.approx((ahead - behind) / 2, rel=1e-4)

    # Single precision takes the compiled sweep, here on two tiles of which one is not full.
    cores, legs, weights = rng.random(network.size) - 0.1, rng.random((sum(sizes), 70)) + 0.5, rng.normal(size=70)
    single = cores.astype(np.float32), legs.astype(np.float32)
    np.testing.assert_allclose(network.logs(*single), network.logs(cores, legs), atol=1e-4)
    for got, wanted in zip(network(*single, weights), network(cores, legs, weights), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_long_chain_neither_overflows_nor_recurses(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(gradients, "load_kernels", lambda _: None)
    d = 1500
    network = CoreGradient(tn.Tree.chain(d), [2] * d, [2] * (d - 1) + [1], diagonal=True)
    cores, legs = np.full(network.size, 5, np.float32), np.ones((2 * d, 3), np.float32)
    np.testing.assert_allclose(network.logs(cores, legs), d * np.log(10), rtol=1e-5)
    np.testing.assert_allclose(network(cores, legs, np.ones(3))[1], 0.5, rtol=1e-3)


def test_arrays_of_the_wrong_size_are_refused():
    network = CoreGradient(tn.Tree.chain(2), [2, 2], [2, 1])
    with pytest.raises(ValueError, match="legs of 4 rows"):
        network.logs(np.ones(network.size, np.float32), np.ones((3, 5), np.float32))
