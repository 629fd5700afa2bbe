"""Backward solutions, means, samples and transitions, against Gaussian closed forms."""

import pickle
import tracemalloc

import numpy as np
import pytest
from exact_operators import BOX, ENDS, coupled, decaying, gaussian, independent, moments, points, with_kernel

import treenet as tn
from treenet import markov
from treenet.errors import AccuracyWarning, DomainError

pytestmark = pytest.mark.filterwarnings("error")

DECAY, COVARIANCE = moments()
X = points(40)
MEAN = X @ DECAY.T
OPERATORS = {
    "balanced": coupled,
    "chain": lambda: coupled(tn.Tree.chain(2)),
    "one node": lambda: coupled(tn.Tree([None], [[1, 0]])),
    "tilted starts": lambda: coupled(tilt=0.7),
    "kernel": with_kernel,
}


@pytest.fixture(params=OPERATORS)
def op(request):
    return OPERATORS[request.param]()


def squares(mean):
    return (mean**2).sum(axis=1) + np.trace(COVARIANCE)


def bump(mean):
    """E[exp(-|Y|^2 / 2)]."""
    return 2 * np.pi * gaussian(mean, 0, COVARIANCE + np.eye(2))


def product(mean):
    return mean.prod(axis=1) + COVARIANCE[0, 1]


SQUARES, BUMP = tn.Additive(np.square), tn.Separable(lambda y: np.exp(-(y**2) / 2))
PRODUCT = tn.Separable(lambda y: y).project(tn.Tree.chain(2), [tn.BSpline(6, ENDS), tn.Hermite(2)])
CASES = {
    "additive": (SQUARES, squares),
    "one variable": (tn.Additive({1: lambda y: y}), lambda mean: mean[:, 1]),
    "separable": (BUMP, bump),
    "tree function": (PRODUCT, product),
    "sum": (2 * SQUARES - BUMP + PRODUCT + 3 - SQUARES / 2, lambda m: 1.5 * squares(m) - bump(m) + product(m) + 3),
    "zero": (0 * BUMP + tn.Separable(np.zeros_like), lambda mean: 0 * mean[:, 0]),
}


def slopes(function, x):
    return np.transpose([(function(x + step) - function(x - step)) / 2e-5 for step in 1e-5 * np.eye(x.shape[1])])


@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients(op, case):
    f, exact = CASES[case]
    u = op.backward(f)
    np.testing.assert_allclose(u(X), exact(MEAN), atol=2e-5)
    np.testing.assert_allclose(u.grad(X), slopes(lambda x: exact(x @ DECAY.T), X), atol=2e-4)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["balanced", "chain", "one node"])
def test_the_plain_contraction_is_a_function_on_the_site_tree(name, case):
    op, (f, exact) = OPERATORS[name](), CASES[case]
    u = op.backward(f, normalize=False)
    assert isinstance(u, tn.TreeFunction) and u.tree == op.tree
    np.testing.assert_allclose(u(X), exact(MEAN), atol=2e-5)


def test_the_plain_contraction_keeps_the_density_of_starts():
    with pytest.warns(AccuracyWarning, match="not known to be uniform"):
        u = coupled(tilt=0.7).backward(SQUARES, normalize=False)
    np.testing.assert_allclose(u(X), squares(MEAN) * (1 + 0.7 * X[:, 0]), atol=2e-5)


def test_means_samples_and_transitions(op):
    np.testing.assert_allclose(op.mean(X), MEAN, atol=1e-5)
    draws = op.sample(X[:2], 20_000, seed=1)
    for k, density in enumerate(op.transition(X[:2])):
        np.testing.assert_allclose(draws[k].mean(axis=0), MEAN[k], atol=0.02)
        np.testing.assert_allclose(np.cov(draws[k].T), COVARIANCE, atol=0.02)
        assert density.tree == op.tree
        np.testing.assert_allclose(density.function(X), gaussian(X, MEAN[k], COVARIANCE), atol=1e-3)


def test_shapes_and_kinds_of_input():
    op = coupled()
    u = op.backward(SQUARES)
    assert np.ndim(u(X[0])) == 0 and u.grad(X[0]).shape == op.mean(X[0]).shape == (2,)
    assert op.sample(X[0], 3).shape == (3, 2) and op.sample(X, 3).shape == (40, 3, 2)
    assert u(X[:0]).shape == (0,) and op.mean(X[:0]).shape == (0, 2) and op.sample(X[:0], 3).shape == (0, 3, 2)
    assert isinstance(op.transition(X[0]), tn.Density)
    np.testing.assert_array_equal(u(X.tolist()), u(np.asfortranarray(X)))
    np.testing.assert_array_equal(u([[1, 0], [0, -1]]), u(np.array([[1, 0], [0, -1]], np.float32)))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(u))(X), u(X))
    np.testing.assert_array_equal(op.sample(X, 2, seed=4), op.sample(X, 2, seed=4))


def test_named_variables_match_a_data_frame_by_name():
    pd = pytest.importorskip("pandas")
    op = decaying(tn.Tree.from_nested((("b", "a"), "c")))
    x = points(5, 3)
    frame = pd.DataFrame(x, columns=["b", "a", "c"])[["c", "a", "b"]]
    np.testing.assert_allclose(op.backward(tn.Additive({"a": lambda y: y}))(frame), 0.6 * x[:, 1], atol=1e-5)
    only_c = tn.Additive(lambda y: y).project(tn.Tree.balanced(["c"]), tn.Legendre(1, ENDS))
    for normalize in (True, False):
        np.testing.assert_allclose(op.backward(only_c, normalize=normalize)(frame), 0.6 * x[:, 2], atol=1e-5)


def test_one_variable():
    op, x = decaying(tn.Tree.balanced(1)), np.linspace(-1, 1, 7)
    np.testing.assert_allclose(op.backward(SQUARES)(x), 0.36 * x**2 + 0.25, atol=1e-5)
    np.testing.assert_allclose(op.backward(SQUARES).grad(x)[:, 0], 0.72 * x, atol=1e-4)
    np.testing.assert_allclose(op.backward(SQUARES, normalize=False)(x), 0.36 * x**2 + 0.25, atol=1e-5)
    np.testing.assert_allclose(op.transition(0.5).mean(), [0.3], atol=1e-5)


def test_a_long_chain_whose_numerator_and_denominator_both_underflow():
    basis = tn.Legendre(1)
    op = independent(tn.Tree.chain(1200), np.array([[1, 0], [0.5, 0.05]]), basis, basis, uniform_start=False)
    x = np.full((2, 1200), -1.0)  # each site's density of starts is 0.134 here
    mean = -0.05 / (1 - 0.5 * 3**0.5)
    np.testing.assert_allclose(op.mean(x), mean)
    u = op.backward(tn.Separable(lambda y: y / mean) + tn.Additive(lambda y: y))
    np.testing.assert_allclose(u(x), 1 + 1200 * mean)
    np.testing.assert_allclose(u.grad(x), 0.05 / (1 - 0.5 * 3**0.5) ** 2 * (1 + 1 / mean))


def test_memory_does_not_grow_with_the_points():
    op, x = decaying(tn.Tree.balanced(16)), points(60_000, 16)
    u = op.backward(SQUARES + BUMP)
    tracemalloc.start()
    u(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes


def test_a_polynomial_on_the_box_is_extended_and_a_kink_is_held():
    op = decaying(tn.Tree.balanced(2))
    with pytest.warns(AccuracyWarning, match=r"domain \(-1.0, 1.0\) .* of the paths end outside"):
        smooth = op.backward(SQUARES.project(op.tree, tn.Legendre(4, BOX)))
    np.testing.assert_allclose(smooth(X), (0.36 * X**2 + 0.25).sum(axis=1), atol=1e-5)
    with pytest.warns(AccuracyWarning, match="extrapolated"):
        kinked = op.backward(tn.Additive(np.abs).project(op.tree, tn.Legendre(20, BOX)))
    held = op.backward(tn.Additive(lambda y: np.minimum(np.abs(y), 1)))
    np.testing.assert_allclose(kinked(X), held(X), atol=0.02)


def test_periodic_variables_wrap():
    basis, damping = tn.Fourier(3), np.exp(-0.3 * np.array([0, 1, 1, 4, 4, 9, 9]))
    op, x = independent(tn.Tree.balanced(2), np.diag(damping), basis, basis), 20 * X
    np.testing.assert_allclose(op.backward(tn.Separable(np.cos))(x), np.exp(-0.6) * np.cos(x).prod(axis=1), atol=1e-12)


def test_any_other_callable_is_sampled_with_an_honest_standard_error():
    u = coupled().backward(lambda y: y[:, 0] * y[:, 1], n_samples=2000, seed=3)
    value, stderr = u.estimate(X)
    scores = (value - product(MEAN)) / stderr
    assert np.abs(scores).max() < 4 and 0.6 < scores.std() < 1.4
    np.testing.assert_array_equal(u(X), value)
    np.testing.assert_array_equal(u.stderr(X), stderr)
    assert np.ndim(u(X[0])) == np.ndim(u.stderr(X[0])) == 0


def test_the_sampled_gradient_needs_no_derivative_of_f():
    u = with_kernel().backward(lambda y: y[:, 0] > 0, n_samples=20_000)
    spread = COVARIANCE[0, 0] ** 0.5
    exact = np.exp(-((MEAN[:3, :1] / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi)) * DECAY[0]
    np.testing.assert_allclose(u.grad(X[:3]), exact, atol=0.02)


def test_to_function_gives_one_tree_function_and_its_error():
    op = coupled(tilt=0.7)
    u = op.backward(SQUARES + BUMP)
    flat = u.to_function(rtol=1e-6)
    assert isinstance(flat, tn.TreeFunction) and flat.tree == op.tree and flat.report.error < 1e-5
    np.testing.assert_allclose(flat(X), squares(MEAN) + bump(MEAN), atol=1e-4)
    with pytest.warns(AccuracyWarning):
        rough = u.to_function(max_rank=1)
    x = points(2000)
    assert rough.report.error == pytest.approx(np.linalg.norm(rough(x) - u(x)) / np.linalg.norm(u(x)), rel=0.3)


def calls(op):
    u, sampled = op.backward(SQUARES + BUMP), op.backward(lambda y: y[:, 0], n_samples=10)
    return [u, u.grad, sampled, sampled.grad, sampled.stderr, op.mean, op.sample]


def test_points_outside_the_box_are_refused():
    op = coupled()
    for call in [*calls(op), op.valid, op.transition]:
        with pytest.raises(DomainError, match=r"1.5 at row 1, column 0, outside the operator's domain \[-1, 1\]"):
            call([[0, 0], [1.5, 0]])
        with pytest.raises(ValueError, match="nan at row 0, column 1"):
            call([[0, np.nan]])
        with pytest.raises(ValueError, match="needs 2 columns"):
            call(np.zeros((4, 3)))


def test_points_without_a_positive_normaliser_are_flagged():
    op, x = coupled(tilt=2.0), np.array([[0.5, 0], [-0.8, 0], [0, 0.3]])
    assert op.valid(x).tolist() == op.backward(BUMP).valid(x).tolist() == [True, False, True]
    for call in calls(op):
        with pytest.warns(AccuracyWarning, match="not positive at 1 of 3 points") as caught:
            result = call(x)
        assert [warning.filename for warning in caught] == [__file__]
        assert np.isnan(result[1]).all() and np.isfinite(result[::2]).all()
    with pytest.warns(AccuracyWarning, match="None"):
        assert [density is None for density in op.transition(x)] == [False, True, False]
    with pytest.raises(DomainError, match="not positive"):
        op.transition(x[1])


def test_impossible_values_near_a_vanishing_normaliser_are_held_in_range():
    basis = tn.Legendre(1)
    op = independent(tn.Tree.balanced(1), np.array([[1, 0], [1, 0.1]]), basis, basis, uniform_start=False)
    u, x = op.backward(tn.Additive(lambda y: y)), [0.5, 1e-6 - 3**-0.5]  # u = 0.1 x / (1 + sqrt(3) x)
    for call, expected in ((u, [0.0268, -1]), (op.mean, [0.0268, -1]), (u.grad, [0.0287, 0])):
        with pytest.warns(AccuracyWarning, match="not to be trusted at 1 of 2 points"):
            np.testing.assert_allclose(call(x).ravel(), expected, rtol=0.02)


@pytest.mark.parametrize(
    ("f", "options", "error", "message"),
    [
        (3.0, {}, TypeError, "f must be"),
        (lambda y: y, {}, ValueError, "one value for each row"),
        (lambda y: np.full(len(y), np.inf), {}, ValueError, "finite"),
        (lambda y: y[:, 0], {"normalize": False}, TypeError, "normalize=False needs"),
        (lambda y: y[:, 0], {"n_samples": 1}, ValueError, "n_samples"),
        (tn.Additive({7: np.cos}), {}, ValueError, "7"),
        (SQUARES.project(tn.Tree.balanced(3), tn.Legendre(2, ENDS)), {}, ValueError, "2 is not among"),
        (1j * SQUARES, {}, TypeError, "complex"),
    ],
)
def test_bad_terminal_conditions(f, options, error, message):
    with pytest.raises(error, match=message):
        coupled().backward(f, **options)(X)


def test_the_joint_must_be_of_the_interlaced_variables():
    with pytest.raises(ValueError, match="interlace"):
        markov.MarkovOperator(coupled().joint, tn.Tree.balanced(3), uniform_start=True)


def test_an_element_wise_callable_of_one_variable():
    value, stderr = decaying(tn.Tree.balanced(1)).backward(np.square, n_samples=4000).estimate(0.5)
    assert value == pytest.approx(0.3**2 + 0.25, abs=4 * stderr)


def test_to_function_refuses_a_basis_beyond_the_box():
    with pytest.raises(DomainError, match=r"basis has the domain \(-2.0, 2.0\) for variable 0"):
        coupled().backward(tn.Additive(np.sin)).to_function(basis=tn.Legendre(4, (-2, 2)))
