"""Forward solutions against Gaussian closed forms and particles."""

import numpy as np
import pytest
from exact_operators import coupled, decaying, gaussian, independent, moments, points, with_kernel
from scipy.stats import norm

import treenet as tn
from treenet.errors import AccuracyWarning, DomainError

pytestmark = pytest.mark.filterwarnings("error")

DECAY, COVARIANCE = moments()


def bump(centre, width):
    return tn.Separable(lambda x: np.exp(-((x - centre) ** 2) / (2 * width**2)))


def check(p, mean, covariance, atol):
    np.testing.assert_allclose(p.mean(), DECAY @ mean, atol=atol)
    np.testing.assert_allclose(p.cov(), DECAY @ covariance @ DECAY.T + COVARIANCE, atol=atol)


def correlated(tree):
    """The density (1 + x0 / 2 + x0 x1 / 3) / 4 on the box, its mean and its covariance."""
    tensor = tn.TreeTensor.from_dense(np.array([[1, 0], [3**0.5 / 6, 1 / 9]]), tree)
    return tn.Density(tensor, tn.Legendre(1)), np.array([1 / 6, 0]), np.array([[11 / 36, 1 / 27], [1 / 27, 1 / 3]])


@pytest.mark.parametrize("width", [0.15, 1e-3])
@pytest.mark.parametrize("sites", [tn.Tree.balanced(2), tn.Tree.chain(2)])
def test_a_separable_start_is_contracted(sites, width):
    p = coupled(sites).forward(7 * bump(0.1, width))
    assert p.tree == sites and p.report.method == "contract" and p.report.mass == pytest.approx(1, abs=1e-5)
    check(p, np.full(2, 0.1), width**2 * np.eye(2), 1e-5)
    y = points(30)
    exact = gaussian(y, DECAY @ [0.1, 0.1], width**2 * DECAY @ DECAY.T + COVARIANCE)
    np.testing.assert_allclose(p.function(y), exact, atol=1e-3)


def test_a_step_a_missing_factor_and_a_mixture():
    step = tn.Separable({0: lambda x: (x > 0.2) & (x < 0.5)})
    check(coupled().forward(step), np.array([0.35, 0]), np.diag([0.09 / 12, 1 / 3]), 1e-5)
    mixed = coupled().forward(3 * bump(0.4, 0.1) + bump(-0.4, 0.1))
    check(mixed, np.full(2, 0.2), 0.01 * np.eye(2) + 0.12, 1e-5)


def test_a_density_on_another_tree_is_contracted():
    q, mean, covariance = correlated(tn.Tree.chain(2))
    for start in (q, q.function):
        p = coupled().forward(start)
        assert p.report.method == "contract"
        check(p, mean, covariance, 1e-5)


@pytest.mark.parametrize("op", [lambda: coupled(tilt=0.7), with_kernel])
def test_other_starts_and_kernels_are_sampled(op):
    q, mean, covariance = correlated(tn.Tree.balanced(2))
    p = op().forward(q, n_samples=50_000)
    assert p.report.method == "sample" and p.tree == op().tree
    check(p, mean, covariance, 0.015)


def test_samples_as_the_start():
    x = points(3000) * [0.5, 0.2] + [0.4, -0.7]
    check(coupled().forward(x.tolist(), n_samples=50_000), x.mean(axis=0), np.cov(x.T), 0.015)
    check(coupled().forward(x[0], n_samples=50_000), x[0], np.zeros((2, 2)), 0.015)


def test_sampling_agrees_with_the_backward_solution_although_the_operator_ripples():
    basis = tn.Legendre(6)
    op = independent(tn.Tree.balanced(2), np.eye(7), basis, basis)  # the identity, cut off at a low degree
    x = points(200) / 5 + 0.3
    p = op.forward(x, n_samples=5000)
    np.testing.assert_allclose(p.mean(), x.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(np.diag(p.cov()), x.var(axis=0), atol=1e-12)


def test_mass_outside_the_box_is_reported():
    share = 1 - (norm.cdf(1, 0.5, 0.4) - norm.cdf(-1, 0.5, 0.4)) ** 2
    density = bump(0.5, 0.4).project(tn.Tree.balanced(2), tn.Legendre(40, (-2.5, 3.5)))
    samples = np.random.default_rng(0).normal(0.5, 0.4, (20_000, 2))
    means = []
    for q, tolerance in ((bump(0.5, 0.4), 1e-6), (tn.Density(density.tensor, density.bases), 1e-6), (samples, 0.01)):
        with pytest.warns(AccuracyWarning, match=r"\d\d.\d\d% of the initial mass lies outside .*\[-1, 1\]"):
            p = coupled().forward(q, n_samples=50_000)
        assert p.report.outside_mass == pytest.approx(share, abs=tolerance)
        assert p.report.mass == pytest.approx(1, abs=1e-4)
        means.append(p.mean())
    np.testing.assert_allclose(means[1:], [means[0]] * 2, atol=0.015)


@pytest.mark.parametrize("h", [np.ones_like, np.exp, lambda x: np.sqrt(1 - x**2), lambda x: 1 + np.cos(x)])
def test_a_factor_that_is_meant_for_the_box_has_no_mass_outside(h):
    assert coupled().forward(tn.Separable(h)).report.outside_mass == pytest.approx(0, abs=1e-9)


def test_a_start_that_is_far_wider_than_the_box_is_reported():
    with pytest.warns(AccuracyWarning, match="100.00% of the initial mass"):
        p = decaying(tn.Tree.balanced(12)).forward(bump(0, 100))
    np.testing.assert_allclose(np.diag(p.cov()), 0.36 / 3 + 0.25, atol=1e-4)


def test_a_narrow_start_in_many_dimensions_is_not_trusted():
    op = decaying(tn.Tree.balanced(40), tilt=0.05)  # a small error in each site's density of starts
    with pytest.warns(AccuracyWarning, match="mass 2.69 before renormalising"):
        op.forward(bump(0.5, 0.05))


def test_starts_where_the_operator_is_undefined():
    op = coupled(tilt=2.0)
    with pytest.warns(AccuracyWarning, match=r"2\d.\d\d% of the initial mass lies where"):
        op.forward(tn.Separable({}), n_samples=5000)
    with pytest.raises(DomainError, match="not defined where q"):
        op.forward(bump(-0.8, 0.02), n_samples=500)


def test_a_periodic_start():
    basis, damping = tn.Fourier(2), np.exp(-0.3 * np.array([0, 1, 1, 4, 4]))
    op = independent(tn.Tree.balanced(2), np.diag(damping), basis, basis)
    p = op.forward(tn.Separable(lambda x: 1 + np.cos(x - 3)))
    assert p.expect(tn.Additive({0: np.cos})) == pytest.approx(np.exp(-0.3) * np.cos(3) / 2)


@pytest.mark.parametrize(
    ("q", "options", "error", "message"),
    [
        (bump(9, 0.1), {}, DomainError, "no visible mass"),
        (np.full((5, 2), 3.0), {}, DomainError, "all of q lies outside"),
        (np.zeros((0, 2)), {}, ValueError, "no rows"),
        (np.zeros((5, 3)), {}, ValueError, "q has shape"),
        ([[0, 0], [np.nan, 0]], {}, ValueError, "q has nan at row 1"),
        (tn.Separable(np.sin), {}, ValueError, "not negative"),
        (tn.Separable(lambda x: x[:3]), {}, ValueError, "shape"),
        (tn.Separable({5: np.cos}), {}, ValueError, "5 is not among"),
        (tn.Additive(np.cos), {}, TypeError, "q must be"),
        (correlated(tn.Tree.balanced("ab"))[0], {}, ValueError, "exactly those"),
        (bump(0, 0.1), {"method": "best"}, ValueError, "method must be one of"),
        (points(9), {"method": "contract"}, ValueError, "use 'sample'"),
    ],
)
def test_bad_starts(q, options, error, message):
    with pytest.raises(error, match=message):
        coupled().forward(q, **options)


@pytest.mark.parametrize("centre", [0.0, 3.0, 5.0, -9.0])
def test_a_bump_on_a_periodic_variable_wraps(centre):
    basis, damping = tn.Fourier(2), np.exp(-0.3 * np.array([0, 1, 1, 4, 4]))
    p = independent(tn.Tree.balanced(2), np.diag(damping), basis, basis).forward(bump(centre, 0.4))
    assert p.expect(tn.Additive({0: np.sin})) == pytest.approx(np.exp(-0.3 - 0.08) * np.sin(centre), abs=1e-8)


@pytest.mark.parametrize(("h", "mean"), [(lambda x: x**-0.5, 1 / 3), (lambda x: (1 - x) ** -0.5, 2 / 3)])
def test_a_factor_that_is_singular_at_an_end(h, mean):
    basis = tn.Legendre(2, (0, 1))
    p = independent(tn.Tree.balanced(1), np.eye(3), basis, basis).forward(tn.Separable(h))
    assert p.mean() == pytest.approx(mean, abs=1e-4) and p.report.outside_mass < 1e-9


def test_an_unbounded_variable_needs_a_factor():
    op = independent(tn.Tree.balanced(2), np.eye(2), tn.Hermite(1), tn.Hermite(1), uniform_start=False)
    with pytest.raises(ValueError, match="no factor for variable 1"):
        op.forward(tn.Separable({0: norm.pdf}))
