import pickle

import numpy as np
import pytest
from random_trees import assert_close, dense, random_case

from treenet.errors import SizeError
from treenet.network import Tree, TreeTensor

seeds = pytest.mark.parametrize("seed", range(40))


@seeds
def test_dense_round_trip_and_entries(seed):
    rng, a, _, tol = random_case(seed)
    array = dense(a)
    assert a.to_dense().dtype == a.dtype
    assert_close(a.to_dense(), array, tol)
    full = rng.standard_normal(a.sizes).astype(a.dtype) * (1 + 2j if a.dtype.kind == "c" else 1)
    assert_close(TreeTensor.from_dense(full, a.tree), full, tol)
    again = TreeTensor.from_dense(a.to_dense(), a.tree, rtol=tol)
    assert again.dtype == a.dtype
    assert all(again.ranks[edge] <= rank for edge, rank in a.ranks.items())
    indices = rng.integers(a.sizes, size=(20, len(a.sizes)))
    assert_close(a.entries(indices), array[tuple(indices.T)], tol)
    assert np.ndim(a.entries(indices[0].tolist())) == 0


@seeds
def test_arithmetic(seed):
    _, a, b, tol = random_case(seed)
    x, y = dense(a), dense(b)
    cases = [(a + b, x + y), (a - b, x - y), (a * b, x * y), (-a, -x), (np.float64(2.5) * a, 2.5 * x)]
    cases += [(a / 4, x / 4), (3 - a, 3 - x), (sum([a, b, a]), 2 * x + y), (a.conj(), x.conj())]
    for result, expected in cases:
        assert result.dtype == a.dtype
        assert_close(result, expected, tol)
    assert_close(a * 2j + b.astype(np.complex128), 2j * x + y, tol)
    assert abs(a.inner(b) - np.vdot(x, y)) <= tol * np.linalg.norm(x) * np.linalg.norm(y)
    assert a.norm() == pytest.approx(np.linalg.norm(x), rel=tol)
    assert a.log_norm() == pytest.approx(np.log(np.linalg.norm(x)), abs=tol)


@seeds
def test_product_and_apply(seed):
    rng, a, _, tol = random_case(seed)
    vectors = [rng.standard_normal(size) for size in a.sizes]
    outer = np.einsum(*(x for j, vector in enumerate(vectors) for x in (vector, [j])), range(len(vectors)))
    assert_close(TreeTensor.product(a.tree, dict(zip(a.tree.variables, vectors, strict=True))), outer, 1e-13)
    maps, expected = {}, dense(a)
    for j in reversed(range(len(a.sizes))):
        kind = rng.integers(4)
        if kind:
            matrix = maps[a.tree.variables[j]] = rng.standard_normal((2, a.sizes[j])) if kind == 1 else vectors[j]
            expected = np.tensordot(expected, matrix.T, (j, 0))
            expected = np.moveaxis(expected, -1, j) if kind == 1 else expected
    assert_close(a.apply(maps), expected, 10 * tol)


def test_apply_prunes_to_the_natural_tree():
    ones = np.ones(2)
    assert TreeTensor.random(Tree.chain(6), 2, 2).apply({0: ones, 3: ones, 5: ones}).tree == Tree.chain([1, 2, 4])
    pruned = TreeTensor.random(Tree.grid((2, 2)), 2, 2).apply({1: ones}).tree
    assert pruned == Tree.from_nested((0, (2, 3)))
    assert pruned.positions.tolist() == [[0, 0], [1, 0], [1, 1]]


def test_norm_of_a_small_difference_is_accurate():
    a, b = (TreeTensor.random(Tree.balanced(12), 3, 3, seed) for seed in (0, 1))
    assert ((a + 1e-11 * b) - a).norm() == pytest.approx(1e-11 * b.norm(), rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("build", [Tree.chain, Tree.balanced])
def test_scales_past_the_range_of_a_float(build, dtype):
    tree = build(400)
    tens = TreeTensor.product(tree, [np.array([10.0], dtype)] * 400)
    ones = TreeTensor(tree, [np.ones_like(core) for core in tens.cores], log_scale=400 * np.log(10))
    assert tens.log_norm() == pytest.approx(921.034, abs=1e-3)
    assert tens.norm() == np.inf
    assert (tens + ones).log_norm() == pytest.approx(921.034 + np.log(2), abs=1e-3)
    assert (0 * tens * tens + ones).log_norm() == pytest.approx(921.034, abs=1e-3)
    assert (tens * tens).round().log_norm() == pytest.approx(2 * 921.034, abs=1e-3)
    tenths = TreeTensor.product(tree, [np.array([0.1], dtype)] * 400)
    assert tens.inner(tenths) == pytest.approx(1, rel=1e-4)
    assert (tens * 1e-200 * 1e-200).entries([0] * 400) == pytest.approx(1, rel=1e-4)


def test_huge_and_tiny_cores():
    a = TreeTensor.random(Tree.chain(4), 3, 2)
    b = TreeTensor(a.tree, [core * scale for core, scale in zip(a.cores, [1e200, 1e200, 1e-250, 1e-150], strict=True)])
    for result in (b, b.round(), b.orthogonalize(), (b + a) / 2):
        assert_close(result.to_dense(), dense(a), 1e-12)
    assert b.inner(b) == pytest.approx(a.norm() ** 2)
    assert_close(b.astype(np.float32).to_dense(), dense(a), 1e-5)


def test_a_chain_of_5000_nodes():
    tree, rng = Tree.chain(5000), np.random.default_rng(0)
    vectors = rng.uniform(1, 3, (5000, 2))
    log_norm = np.log(np.linalg.norm(vectors, axis=1)).sum()
    a = pickle.loads(pickle.dumps(TreeTensor.product(tree, vectors)))
    rounded = (a + a).round(rtol=1e-10)
    assert set(rounded.ranks.values()) == {1}
    assert rounded.orthogonalize(tree.nodes[0]).log_norm() == pytest.approx(log_norm + np.log(2), abs=1e-8)
    unit = TreeTensor(tree, a.cores, log_scale=a.log_scale - log_norm)
    assert unit.inner(unit) == pytest.approx(1)
    assert unit.contract(unit) == pytest.approx(1)


def test_tensors_are_immutable_and_never_alias():
    array = np.arange(6.0).reshape(2, 3)
    tree = Tree([None], [[0, 1]])
    tensors = [TreeTensor(tree, {tree.root: array}), TreeTensor.from_dense(array, tree)]
    array[0, 0] = 7
    for a in tensors:
        a.to_dense()[0, 0] = 9
        assert a.entries([0, 0]) == 0
        assert not pickle.loads(pickle.dumps(a)).cores[0].flags.writeable
        with pytest.raises(AttributeError, match="immutable"):
            a.log_scale = 1.0


def test_state_round_trip_and_rename():
    a = random_case(5)[1]
    b = TreeTensor.from_state({**a.to_state(), "tree": Tree.from_state(a.tree.to_state())})
    assert b.ranks == a.ranks
    assert np.array_equal(b.to_dense(), a.to_dense())
    renamed = a.rename({"u": 17})
    assert renamed.tree.variables == (17, *a.tree.variables[1:])
    assert np.array_equal(renamed.to_dense(), a.to_dense())
    with pytest.raises(ValueError, match="saved cores need"):
        TreeTensor.from_state({**a.to_state(), "entries": np.zeros(1)})


def test_sizes_are_refused_before_allocation(monkeypatch):
    with pytest.raises(SizeError, match=r"about 10\^100 entries"):
        TreeTensor.random(Tree.chain(100), 10, 1).to_dense()
    star = Tree.from_nested(tuple(range(40)))
    for rank in (1, 8):
        with pytest.raises(SizeError, match="binarize"):
            TreeTensor.random(star, 2, rank)
    a = TreeTensor.random(star.binarize(), 2, 8)
    monkeypatch.setenv("TREENET_MAX_ENTRIES", "1000")
    for operation in (a.__add__, a.__mul__):
        with pytest.raises(SizeError, match="limit of 1,000"):
            operation(a)


A = TreeTensor.random(Tree.chain(3), 2, 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: A + TreeTensor.random(Tree.balanced(3), 2, 2), ValueError, "different trees"),
        (lambda: A.inner(TreeTensor.random(Tree.chain(4), 2, 2)), ValueError, r"only one has the variables \[3\]"),
        (lambda: A * TreeTensor.random(A.tree, [2, 5, 2], 2), ValueError, "variable 1 has size 2 .* and 5"),
        (lambda: A * np.nan, ValueError, "finite"),
        (lambda: A + "1", TypeError, "unsupported"),
        (lambda: A.inner(np.ones(8)), TypeError, "must be a TreeTensor"),
        (lambda: A.entries([[0, 0, 0], [0, 2, 0]]), ValueError, "2 at row 1, but variable 1"),
        (lambda: A.entries([0, 0.5, 0]), ValueError, "integers 0 to 1"),
        (lambda: A.entries([[0, 0]]), ValueError, "3 columns"),
        (lambda: A.apply({7: [1, 1]}), ValueError, "7 is not among"),
        (lambda: A.apply({0: [1, 1, 1]}), ValueError, r"shape \(3,\)"),
        (lambda: (1j * A).astype(float), TypeError, "complex"),
        (lambda: TreeTensor(A.tree, A.cores[:2]), ValueError, "2 entries for 3 nodes"),
        (lambda: TreeTensor(A.tree, [A.cores[0]] * 3), ValueError, "needs 3 non-empty axes"),
        (lambda: TreeTensor(A.tree, [np.ones((2, 3)), *A.cores[1:]]), ValueError, "ranks of an edge disagree"),
        (lambda: TreeTensor(A.tree, [A.cores[0] * np.inf, *A.cores[1:]]), ValueError, r"cores\[0\] has"),
        (lambda: TreeTensor.from_dense(np.ones((2, 2)), A.tree), ValueError, "3 non-empty axes"),
        (lambda: TreeTensor.random(A.tree, 2, 0), ValueError, "rank"),
        (lambda: TreeTensor.random(3, 2, 2), TypeError, "must be a Tree"),
        (lambda: TreeTensor.product(A.tree, [[1], [[1]], [1]]), ValueError, r"vectors\[1\]"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_default_seeds_repeat_but_differ_between_inputs():
    first, again, longer = (TreeTensor.random(Tree.chain(d), 3, 2).cores[0] for d in (3, 3, 4))
    assert np.array_equal(first, again)
    assert not np.isin(first, longer).any()
    assert TreeTensor.random(Tree.chain(1), 3, 1, seed=0).cores[0][0] == np.random.default_rng(0).standard_normal()
