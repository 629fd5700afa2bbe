import networkx as nx
import numpy as np
import pytest
from random_trees import assert_close, dense, random_case, random_tree

from treenet.errors import AccuracyWarning
from treenet.network import Tree, TreeTensor, svd

seeds = pytest.mark.parametrize("seed", range(32))


def dense_singular_values(array, edge):
    inside = edge.inner_columns.tolist()
    matrix = np.moveaxis(array, inside, range(len(inside))).reshape(
        np.prod(np.take(array.shape, inside), dtype=int), -1
    )
    return np.linalg.svd(matrix, compute_uv=False)


@seeds
def test_orthogonalize_to_every_node(seed):
    _, a, _, tol = random_case(seed)
    for centre in a.tree.nodes:
        b = a.orthogonalize(centre)
        assert_close(b, dense(a), tol)
        assert np.linalg.norm(b.cores[centre.index]) * np.exp(b.log_scale) == pytest.approx(a.norm(), rel=tol)
        for node, core in zip(a.tree.nodes, b.cores, strict=True):
            if node != centre:
                matrices = (np.moveaxis(core, axis, 0).reshape(size, -1) for axis, size in enumerate(core.shape))
                assert any(np.allclose(m @ m.conj().T, np.eye(len(m)), atol=tol) for m in matrices)


@seeds
def test_singular_values(seed):
    _, a, _, tol = random_case(seed)
    for edge, relative in a.spectra(relative=True).items():
        values, exact = a.singular_values(edge), dense_singular_values(dense(a), edge)
        assert_close(np.pad(values, (0, 99 - len(values))), np.pad(exact, (0, 99 - len(exact))), tol)
        assert_close(relative * a.norm(), values, tol)


@seeds
def test_error_bounds(seed):
    rng = np.random.default_rng(seed)
    tree = [Tree.chain(6), Tree.balanced(6), random_tree(rng, range(6))][seed % 3]
    points = np.indices((4,) * 6).T @ rng.uniform(0.2, 1, 6)
    array = 1 / (1 + points) + 1e-7 * rng.standard_normal(points.shape) + (1j * np.sqrt(points) if seed % 2 else 0)
    a = TreeTensor.from_dense(array / 2, tree)
    a = a + a  # neither orthogonal nor of full rank
    for rtol in (0.3, 1e-2, 1e-4, 1e-9):
        assert_close(a.round(rtol=rtol), array, rtol)
        assert_close(TreeTensor.from_dense(array, tree, rtol=rtol), array, rtol)
    spectra = [dense_singular_values(array, edge) for edge in tree.edges]
    share = 1e-4 * np.linalg.norm(array) / np.sqrt(max(len(spectra), 1))
    for rank, values in zip(a.round(rtol=1e-4).ranks.values(), spectra, strict=True):
        assert rank == 1 or np.linalg.norm(values[rank - 1 :]) > 0.99 * share  # no rank is kept without need
    for cap in (1, 2, 3):
        bound = np.sqrt(sum(np.sum(values[cap:] ** 2) for values in spectra)) / np.linalg.norm(array)
        for b in (a.round(max_rank=cap), TreeTensor.from_dense(array, tree, max_rank=cap)):
            assert all(rank <= cap for rank in b.ranks.values())
            assert_close(b, array, bound + 1e-12)


@seeds
def test_rounding_finds_the_true_ranks(seed):
    _, a, _, tol = random_case(seed)
    b = (a + 2 * a).round(rtol=tol)
    assert b.dtype == a.dtype
    assert_close(b, 3 * dense(a), 2 * tol)
    assert all(b.ranks[edge] <= rank for edge, rank in a.ranks.items())


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_rounding_cores_of_full_rank(dtype):
    a, b = (TreeTensor.random(Tree.chain(30), 8, 4, seed, dtype=dtype) for seed in (0, 1))
    for small in (1e-2, 1e-9):
        noisy = a + small * a.norm() / b.norm() * b
        assert (noisy.round(max_rank=4) - a).norm() < 2 * small * a.norm()
        assert set(noisy.round(rtol=20 * small).ranks.values()) == {4}
    assert (a + a).round().ranks == a.ranks


def test_zero_rounds_to_zero():
    a = TreeTensor.random(Tree.balanced(6), 3, 2)
    for zero in (0 * a, a - a, a + -1 * a, TreeTensor.from_dense(np.zeros(a.sizes), a.tree)):
        b = zero.round(rtol=1e-8, max_rank=1)
        assert not b.to_dense().any()
        assert (b.norm(), b.log_norm(), set(b.ranks.values())) == (0, -np.inf, {1})
        assert not zero.orthogonalize().singular_values(a.tree.edges[2], relative=True).any()


def test_a_rank_cap_that_breaks_the_tolerance_warns():
    with pytest.warns(AccuracyWarning, match="max_rank=1"):
        TreeTensor.random(Tree.chain(4), 3, 3).round(rtol=1e-6, max_rank=1)


def test_svd_falls_back_to_the_slower_driver(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    monkeypatch.setattr("treenet.network.rounding.eigh", lambda matrix: None)
    matrix = np.random.default_rng(0).standard_normal((6, 4))
    u, s, vh = svd(matrix)
    assert_close(u * s @ vh, matrix, 1e-13)
    a = TreeTensor.random(Tree.balanced(4), 3, 2)
    assert_close((a + a).round(rtol=1e-5), 2 * dense(a), 1e-12)


def test_nodes_and_edges_as_networkx_names_them():
    a = TreeTensor.random(Tree.from_networkx(nx.path_graph("pqr")), 3, 2)
    assert np.linalg.norm(a.orthogonalize("q").cores[1]) == pytest.approx(a.norm())
    for pair in (("r", "q"), list(a.tree.graph.edges)[1]):
        assert np.array_equal(a.singular_values(pair), a.singular_values(a.tree.edges[1]))
    with pytest.raises(ValueError, match="neighbours"):
        a.singular_values(("p", "r"))


def test_bad_input():
    a = TreeTensor.random(Tree.chain(3), 2, 2)
    with pytest.raises(ValueError, match="rtol"):
        a.round(rtol=-1)
    with pytest.raises(ValueError, match="max_rank"):
        a.round(max_rank=0)
    with pytest.raises(ValueError, match="different tree"):
        a.singular_values(Tree.balanced(3).edges[0])
    with pytest.raises(ValueError, match="'left' is the label of 0 nodes"):
        a.orthogonalize("left")


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("tree", [Tree.chain(12), Tree.balanced(8)], ids=["chain", "balanced"])
@pytest.mark.parametrize("small", [1e-15, 1e-12, 1e-9, 1e-5])
def test_nearly_equal_terms_are_told_from_equal_ones(tree, dtype, small):
    a, b = (TreeTensor.random(tree, 8, 5, seed, dtype=dtype) for seed in (0, 1))
    near = TreeTensor(tree, [x + small * y for x, y in zip(a.cores, b.cores, strict=True)])
    rounded = (a - near).round(rtol=1e-13)
    assert (rounded - a + near).norm() <= 1e-13 * a.norm()
    for core in rounded.cores[:-1]:
        matrix = core.reshape(-1, core.shape[-1])
        assert_close(matrix.conj().T @ matrix, np.eye(core.shape[-1]), 1e-13)
