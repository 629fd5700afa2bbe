import tracemalloc

import numpy as np
import pandas as pd
import pytest
from density_cases import BASES, Waves, inside
from random_trees import dense, random_tensor, random_tree
from scipy import integrate

import treenet as tn
from treenet.errors import DomainError
from treenet.functions import (
    Additive,
    BSpline,
    Discrete,
    Fourier,
    Hermite,
    Legendre,
    Separable,
    TreeFunction,
    as_basis,
    function,
)
from treenet.network import Tree, TreeTensor

CHOICES = (*BASES, as_basis(Waves()))


def random_function(seed):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, list("cadb"[: 1 + seed % 4]))
    bases = [CHOICES[i] for i in rng.integers(len(CHOICES), size=len(tree.variables))]
    dtype = complex if seed % 5 == 0 else float
    f, g = (TreeFunction(random_tensor(rng, tree, [b.size for b in bases], dtype), bases) for _ in range(2))
    return f, g, inside(rng, bases, 7)


def densely(f, legs):
    array = dense(f.tensor)
    for leg in legs:
        array = np.tensordot(leg, array, 1)
    return array


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(24))
def test_values_and_gradients_match_dense(seed):
    f, _, x = random_function(seed)
    legs = [[b(v) for b, v in zip(f.bases, point, strict=True)] for point in x]
    assert_close(f(x), [densely(f, point) for point in legs])
    slopes = [
        [densely(f, [*rows[:j], b.derivative(point[j]), *rows[j + 1 :]]) for j, b in enumerate(f.bases)]
        for rows, point in zip(legs, x, strict=True)
    ]
    assert_close(f.grad(x), slopes)
    assert np.shape(f(x[0])) == () and f.grad(x[0]).shape == x[0].shape
    assert f(x[:0]).shape == (0,) and f.grad(x[:0]).shape == x[:0].shape


@pytest.mark.parametrize("seed", range(20))
def test_the_compiled_sweep_gives_what_numpy_gives(seed, monkeypatch):
    pytest.importorskip("numba")
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, list(range(1 + seed % 7)))
    bases = [Legendre(rng.integers(6), (j, 2 * j + 1)) for j in tree.variables]
    tensor = random_tensor(rng, tree, [b.size for b in bases], (np.float32, np.float64)[seed % 2])
    scales = [1e8 if node.index % 3 else 1e-9 for node in tree.nodes]
    f = TreeFunction(TreeTensor(tree, [c * s for c, s in zip(tensor.cores, scales, strict=True)], log_scale=2.0), bases)
    x = inside(rng, bases, 150)
    expected = f(x)
    monkeypatch.setattr(function, "_COMPILE_FROM", 0)
    assert_close(f(x), expected)


def integrals_of(basis):
    if isinstance(basis, Discrete):
        return np.ones(basis.size)
    if isinstance(basis, Hermite):
        return np.eye(basis.size)[0]
    return integrate.quad_vec(basis, *basis.domain, points=basis.breaks[1:-1], epsabs=1e-12)[0]


@pytest.mark.parametrize("seed", range(12))
def test_integrals_and_fixing_match_dense(seed):
    f, _, x = random_function(seed)
    first, *rest = f.tree.variables
    integrals = [integrals_of(basis) for basis in f.bases]
    assert_close(f.integral(), densely(f, integrals))
    assert_close(f.fix(dict(zip(f.tree.variables, x[0], strict=True))), f(x[0]))
    if rest:
        assert_close(f.fix({first: x[0, 0]})(x[0, 1:]), f(x[0]))
        assert_close(f.integrate(rest)(x[0, :1]), densely(f, [f.bases[0](x[0, 0]), *integrals[1:]]))


@pytest.mark.parametrize("seed", range(24))
def test_arithmetic_is_exact(seed):
    f, g, x = random_function(seed)
    assert_close((np.float64(2) * f - g / 4 + 3)(x), 2 * f(x) - g(x) / 4 + 3)
    assert_close((1 - f * g)(x), 1 - f(x) * g(x))
    assert_close((f * g).grad(x), f.grad(x) * g(x)[:, None] + g.grad(x) * f(x)[:, None])


def test_functions_in_different_bases_combine(tmp_path):
    tree, x = Tree.balanced(3), np.random.default_rng(0).uniform(-1, 1, (9, 3))
    bases = Legendre(2), Legendre(5), BSpline(5), Fourier(1, (-1, 1))
    f, g, h, k = (TreeFunction(TreeTensor.random(tree, b.size, 2, seed=1), b) for b in bases)
    combined = f * g + h * k + f
    tn.save(combined, tmp_path / "f.npz")
    assert_close(tn.load(tmp_path / "f.npz")(x), f(x) * g(x) + h(x) * k(x) + f(x))
    assert (f * g).bases[0] == Legendre(7)
    assert_close((f * f).integral(), 8 * f.tensor.norm() ** 2)
    assert_close((f + h).integral(), f.integral() + h.integral())


def test_a_long_product_does_not_overflow_on_the_way():
    tree = Tree.chain(1200)
    f = TreeFunction(TreeTensor.product(tree, [[10.0]] * 600 + [[0.1]] * 600), Legendre(0, (0, 1)))
    assert_close([f(np.zeros(1200)), f.integral()], [1, 1])
    assert_close(Separable(lambda t: t)(np.repeat([10.0, 0.1], 600)), 1)


def test_a_memory_map_is_evaluated_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setenv("TREENET_NUM_THREADS", "2")
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (200_000, 32))
    x[:] = np.random.default_rng(0).random(x.shape, np.float32)
    f = Additive(np.square).project(Tree.balanced(32), Legendre(3))
    tracemalloc.start()
    values = f(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    assert_close(values, np.square(x, dtype=float).sum(axis=1))
    x[150_000, 3] = np.nan
    with pytest.raises(ValueError, match="row 150000, column 3"):
        f(x)


@pytest.mark.parametrize("seed", range(8))
def test_sums_and_products_project_exactly_on_any_tree(seed):
    rng = np.random.default_rng(seed)
    tree, x = random_tree(rng, list(range(4))), rng.uniform(0, 2, (6, 4))
    bases = [Legendre(2, (0, 2)), BSpline(5, (0, 2)), Hermite(2), Legendre(3, (0, 3))]
    f = 2 * Additive(np.square) - Separable({1: lambda t: t + 1, 3: np.square}) / 3 + 5 + Additive({2: np.negative})
    expected = 2 * (x**2).sum(axis=1) - (x[:, 1] + 1) * x[:, 3] ** 2 / 3 + 5 - x[:, 2]
    projected = f.project(tree, bases)
    assert_close(f(x), expected)
    assert_close(projected(x), expected)
    assert_close((projected - Additive(np.sin))(x), expected - np.sin(x).sum(axis=1))


def test_frames_are_matched_by_name():
    frame = pd.DataFrame({"b": [0.1, 0.2], "a": [0.5, -0.5]})
    h = Additive({"a": np.square})
    for f in (h, h.project(Tree.chain(["a", "b"]), Legendre(2)), 0 * h.project(Tree.chain("ab"), Legendre(2)) + h):
        assert_close(f(frame), [0.25, 0.25])


def test_bad_input_is_named():
    f = TreeFunction(TreeTensor.random(Tree.chain(3), 3, 2), [Legendre(2), Legendre(2), Discrete(3)])
    other = TreeFunction(TreeTensor.random(Tree.balanced(3), 3, 2), f.bases)
    wider = TreeFunction(f.tensor, [Legendre(2, (0, 9)), *f.bases[1:]])
    for call, error, message in [
        (lambda: f([0, 1.5, 0]), DomainError, r"1.5 for variable 1, outside its domain \(-1.0, 1.0\)"),
        (lambda: f([0, 0, 0.5]), DomainError, "variable 2"),
        (lambda: f.fix({0: 2}), DomainError, "variable 0"),
        (lambda: f(np.zeros((4, 2))), ValueError, "3 columns"),
        (lambda: f.fix({7: 0}), ValueError, "names 7"),
        (lambda: f.integrate([0, 0]), ValueError, "twice"),
        (lambda: f + other, ValueError, "different trees"),
        (lambda: f * wider, ValueError, "differ in domain"),
        (lambda: TreeFunction(f.tensor, Legendre(3)), ValueError, "4 functions"),
        (lambda: Additive(3), TypeError, "callable"),
        (lambda: Additive(np.sum)(np.zeros((4, 2))), ValueError, "returned shape"),
        (lambda: Additive({5: np.sin})(np.zeros((4, 2))), ValueError, "names 5"),
        (lambda: Additive(np.sin) * Additive(np.sin), TypeError, "project"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_rounding_keeps_a_term_whose_coefficients_are_small():
    """The two terms are of one size, but the second's coefficients are 1e20 times the first's."""
    tree, basis = Tree.chain(20), BSpline(6, degree=0, knots=(0.9, 0.92, 0.94, 0.96, 0.98))
    wide, narrow = np.eye(6)[0] / 0.95**0.5, np.ones(6)
    narrow[0] = 0
    f = TreeFunction(TreeTensor.product(tree, [wide] * 20) + TreeTensor.product(tree, [narrow / 0.05**0.5] * 20), basis)
    assert f.round(rtol=1e-3)(np.zeros(20)) == pytest.approx(0.95**-10)
    assert set(f.round(rtol=1e-3).tensor.ranks.values()) == {2}


@pytest.mark.parametrize("seed", range(6))
def test_rounding_bounds_the_mean_square_error_in_any_basis(seed):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, [0, 1, 2])
    f, g = (TreeFunction(random_tensor(rng, tree, [5] * 3), b) for b in (BSpline(5), Legendre(4)))
    nodes, weights = BSpline(8, degree=6).quadrature()
    x = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    weights = np.einsum("i,j,k", weights, weights, weights).ravel()
    for h in (f, 10 * f + g):
        for rtol in (0.3, 1e-10):
            assert weights @ (h.round(rtol)(x) - h(x)) ** 2 <= rtol**2 * (weights @ h(x) ** 2)


def test_large_bases_do_not_exhaust_memory():
    splines = TreeFunction(TreeTensor.random(Tree.chain(1), 200, 1), BSpline(200))
    table = TreeFunction(TreeTensor.random(Tree.chain(1), 20_000, 1), Discrete(20_000))
    for f in (splines, table):
        with pytest.raises(tn.SizeError, match="smaller basis"):
            f * f
    tracemalloc.start()
    values = table(np.arange(2000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(values, table.tensor.to_dense()[:2000])
    assert peak < 200e6
