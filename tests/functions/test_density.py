import math
import pickle

import numpy as np
import pytest
from density_cases import BASES, gaussian_chain, inside, mixture_tensor
from random_trees import random_tree
from scipy import stats

import treenet as tn
from treenet.callables import pointwise
from treenet.errors import AccuracyWarning, DomainError
from treenet.functions import (
    Additive,
    BSpline,
    Density,
    Discrete,
    Hermite,
    Legendre,
    Separable,
    orthonormal,
    sample_conditional,
)
from treenet.functions.sampler import draws as sampling
from treenet.network import Tree, TreeTensor


def random_density(seed, d=3, strength=0.3):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, list("cadbe"[:d]))
    choices = [b for b in BASES if not isinstance(b, Hermite)]  # no polynomial of odd degree is positive everywhere
    bases = [orthonormal(choices[i]) for i in rng.integers(len(choices), size=d)]
    return Density(mixture_tensor(rng, tree, [b.size for b in bases], 3, strength), bases), rng


def product_rule(density, n):
    """Points, and weights for ``dx``, from ``n`` equally likely cells of each variable."""
    axes = [
        b.quadrature()[0] if b.measure.discrete else b.measure.quantile((np.arange(n) + 0.5) / n) for b in density.bases
    ]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return x, 1 / np.prod([b.weight(column) for b, column in zip(density.bases, x.T, strict=True)], axis=0) / len(x)


@pytest.mark.parametrize("seed", range(10))
def test_a_positive_expansion_is_the_density(seed):
    p, rng = random_density(seed, 1 + seed % 5)
    x = inside(rng, p.bases, 200)
    np.testing.assert_allclose(p.pdf(x), p.function(x), rtol=3e-3)
    assert p.function.integral() == pytest.approx(1)
    draws, error = p.sample(40_000, seed=seed), 4.5 / np.sqrt(40_000)
    spread = draws.std(axis=0)
    assert np.abs((draws.mean(axis=0) - p.mean()) / spread).max() < error
    assert np.abs((np.cov(draws.T) - p.cov()) / np.outer(spread, spread)).max() < 3 * error


@pytest.mark.parametrize("seed", range(6))
def test_pdf_is_the_law_of_the_samples_of_a_signed_expansion(seed):
    p, _ = random_density(seed, 2, strength=5)
    x, weights = product_rule(p, 320)
    assert p.function(x).min() < 0
    mass = p.pdf(x) * weights
    assert mass.min() > 0 and mass.sum() == pytest.approx(1, abs=2e-3)

    def cells(points):
        first, second = (
            np.minimum(b.measure.cdf(c) * 8, 7).astype(int) for b, c in zip(p.bases, points.T, strict=True)
        )
        return 8 * first + second

    expected, seen = 50_000 * np.bincount(cells(x), mass, 64), np.bincount(cells(p.sample(50_000)), minlength=64)
    assert (np.abs(seen - expected) <= 4.5 * np.sqrt(expected) + 2).all()


@pytest.mark.parametrize("seed", range(5))
def test_moments_match_quadrature(seed):
    p, _ = random_density(seed, strength=1)
    rules = [b.quadrature() if b.measure.discrete else tn.bases.quadrature.panel_rule(b.breaks, 14) for b in p.bases]
    x = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), axis=-1).reshape(-1, 3)
    widths = [np.ones_like(w) if b.measure.discrete else w for b, (_, w) in zip(p.bases, rules, strict=True)]
    mass = p.function(x) * np.einsum("i,j,k->ijk", *widths).ravel()
    np.testing.assert_allclose(p.mean(), mass @ x, atol=1e-5)
    np.testing.assert_allclose(p.cov(), (x - mass @ x).T * mass @ (x - mass @ x), atol=1e-4)
    f = Additive(np.sin) - 2 * Separable({"a": np.cos, "d": np.sqrt}) + 1
    assert p.expect(f) == pytest.approx(mass @ f(x, variables="cad"), abs=1e-3)
    g = Additive(np.square).project(Tree.chain(["d", "c"]), Legendre(2, (0, 9)))
    assert p.expect(g) == pytest.approx(mass @ (x[:, 0] ** 2 + x[:, 2] ** 2), abs=1e-4)


def test_any_callable_is_averaged_over_draws():
    p = Density(TreeTensor.product(Tree.chain(3), [[1.0]] * 3), Legendre(0, (0, 1)))
    assert p.expect(lambda x: x.max(axis=1)) == pytest.approx(0.75, abs=3e-3)


@pytest.mark.parametrize("seed", range(8))
def test_marginals_and_conditionals_factor_the_joint(seed):
    p, rng = random_density(seed, 4, strength=0.5)
    x = inside(rng, p.bases, 2)
    given, rest = p.marginal(["b", "c"]), p.condition({"b": x[0, 3], "c": x[0, 0]})
    assert given.tree.variables == ("b", "c") and rest.tree.variables == ("a", "d")
    assert given.function(x[0, [3, 0]]) * rest.function(x[0, 1:3]) == pytest.approx(p.function(x[0]))
    assert given.function(x[1, [3, 0]]) == pytest.approx(p.function.integrate(["a", "d"])(x[1, [0, 3]]))
    draws = sample_conditional(p, ["b", "c"], x[::-1, [3, 0]], 20_000, seed)
    assert draws.shape == (2, 20_000, 2)
    assert (np.abs(draws[1].mean(axis=0) - rest.mean()) < 4.5 * np.sqrt(np.diag(rest.cov()) / 20_000)).all()


def test_conditional_draws_follow_their_own_rows():
    copies = Density(TreeTensor.from_dense(np.eye(5), Tree.balanced(2)), Discrete(5), floor=1e-12)
    values = np.random.default_rng(0).integers(5, size=(3000, 1))
    np.testing.assert_array_equal(sample_conditional(copies, [1], values, 3)[..., 0], np.tile(values, 3))


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_sampler_draws_what_numpy_draws(seed, monkeypatch):
    pytest.importorskip("numba")
    p, rng = random_density(seed, 5, strength=2)
    values = inside(rng, p.bases, 150)[:, [3, 1]]
    values = values[p.marginal(["b", "a"]).function(values) > 0]

    def draws():
        return [
            p.sample(1000),
            sample_conditional(p, ["b", "a"], values),
            sample_conditional(p, ["b", "a"], values[:3], 300),
        ]

    expected = draws()
    monkeypatch.setattr(sampling, "_COMPILE_FROM", 0)
    for compiled, plain in zip(draws(), expected, strict=True):
        assert np.isclose(compiled, plain).all(axis=-1).mean() > 0.98  # single precision may tip a choice of hat


def test_a_cancelling_tensor_is_sampled_in_double_precision(monkeypatch):
    monkeypatch.setattr(sampling, "_COMPILE_FROM", 0)
    a = mixture_tensor(np.random.default_rng(0), Tree.chain(4), [4] * 4, 2, 0.5)
    mix = np.eye(2) + 3e3 * np.array([[1, 1], [-1, -1]])
    cores = [a.cores[0] @ mix, np.einsum("ab,kbc->kac", np.linalg.inv(mix), a.cores[1]), *a.cores[2:]]
    plain, skewed = Density(a, Legendre(3)), Density(TreeTensor(a.tree, cores), Legendre(3))
    assert np.isclose(plain.sample(2000, seed=0), skewed.sample(2000, seed=0)).mean() > 0.99


# Plain clipping inflates the variance by 0.05 and 0.13; trusting clipped values loses 0.3 nats at degree 16.
@pytest.mark.parametrize(("degree", "variance_error", "lost_nats"), [(18, 0.04, 0.03), (16, 0.09, 0.1)])
def test_hundreds_of_variables_with_negative_regions_keep_their_variance(degree, variance_error, lost_nats):
    basis, d, rho = Legendre(degree, (-5.5, 5.5)), 200, 0.6
    x, weights = basis.quadrature(36)
    step = stats.norm.pdf(x[:, None], rho * x, np.sqrt(1 - rho**2)) * 11  # [next, previous]
    # The projection of a Gaussian chain, with the previous value on a quadrature grid as the state on each edge.
    link = np.einsum("nk,np->kpn", basis(x), step * weights[:, None])
    cores = [basis(x).T * stats.norm.pdf(x) * weights, *[link] * (d - 2), link.sum(axis=2)]
    p = Density(TreeTensor(Tree.chain(d), cores), basis)
    draws = p.sample(600)
    assert draws.var() == pytest.approx(1, abs=variance_error)
    assert np.mean(draws[:, 1:] * draws[:, :-1]) == pytest.approx(rho, abs=0.1)
    truth, _ = gaussian_chain(np.random.default_rng(0), 50, d, rho)
    assert p.logpdf(truth).mean() / d > -stats.norm(scale=np.sqrt(1 - rho**2)).entropy() - lost_nats


def test_hermite_densities_live_on_the_whole_line():
    p = Density(TreeTensor.product(Tree.chain(2), [[1, 0, 0.3], [1, 0, 0]]), Hermite(2, mean=1, std=2))
    draws = p.sample(40_000)
    assert stats.kstest(draws[:, 1], stats.norm(1, 2).cdf).pvalue > 1e-3
    np.testing.assert_allclose([draws[:, 0].var(), p.cov()[0, 0]], 4 * (1 + 0.3 * np.sqrt(2)), rtol=0.03)
    assert np.isfinite(p.logpdf([1e4, -1e4]))


def test_uniform_in_400_dimensions_and_outside_the_domain():
    p = Density(TreeTensor.product(Tree.balanced(400), [[3.0, 0]] * 400), Legendre(1, (0, 10)))
    x = np.array([np.full(400, 10.0), np.append(np.ones(399), 10.001)])
    np.testing.assert_allclose(p.logpdf(x), [-921.034037, -np.inf])
    np.testing.assert_allclose(p.cov(), np.eye(400) * 100 / 12, atol=1e-9)


def test_raw_spline_coefficients_are_converted():
    p = Density(TreeTensor.product(Tree.chain(1), [[0, 1, 0]]), BSpline(3, (0, 2), degree=1))
    np.testing.assert_allclose(p.pdf([0.25, 1, 1.5]), [0.25, 1, 0.5], rtol=1e-3)


def test_results_survive_threads_saving_and_pickling(tmp_path, monkeypatch):
    p, _ = random_density(3, 4, strength=2)
    draws = p.sample(5000, seed=7)
    tn.save(p, tmp_path / "p.npz")
    monkeypatch.setenv("TREENET_NUM_THREADS", "3")
    for copy in (tn.load(tmp_path / "p.npz"), pickle.loads(pickle.dumps(p))):
        np.testing.assert_array_equal(copy.sample(5000, seed=7), draws)
    assert not np.array_equal(p.sample(5000, seed=8), draws)
    assert p.sample(0).shape == (0, 4)


def test_default_seeds_repeat_a_call_and_share_no_noise_with_another():
    def uniform(width):
        return Density(TreeTensor.product(Tree.chain(2), [[1.0]] * 2), Legendre(0, (0, width)))

    p, seen = uniform(1), []
    p.expect(lambda x: seen.append(x) or x[:, 0], n_samples=500)
    given = [sample_conditional(p, [0], [value], 500)[:, 0] for value in (0.2, 0.4)]
    streams = [p.sample(500)[:, 0], p.sample(501)[:500, 0], uniform(2).sample(500)[:, 0], seen[-1][:, 0], *given]
    assert np.abs(np.corrcoef(streams) - np.eye(6)).max() < 0.2
    np.testing.assert_array_equal(uniform(1).sample(500), p.sample(500))
    np.testing.assert_allclose(uniform(2).sample(500, seed=0), 2 * p.sample(500, seed=0))


@pytest.mark.parametrize("h", [math.exp, lambda x: x if x > 0 else 0.0, lambda x: x - x.mean(), np.cumsum])
def test_code_for_one_value_or_that_mixes_values_is_refused(h):
    p = Density(TreeTensor.product(Tree.chain(2), [[1.0]] * 2), Legendre(0))
    x = p.sample(10)
    for call in (lambda: Additive(h)(x), lambda: p.expect(Separable(h)), lambda: p.expect(lambda x: h(x[..., 0]))):
        with pytest.raises((TypeError, ValueError), match="pointwise"):
            call()


def test_wrapped_code_for_one_point_is_taken():
    p = Density(TreeTensor.product(Tree.chain(2), [[1.0]] * 2), Legendre(0))
    assert p.expect(Separable(pointwise(math.exp))) == pytest.approx(np.sinh(1) ** 2)
    assert p.expect(pointwise(max), n_samples=5000) == pytest.approx(1 / 3, abs=0.03)


def test_bad_input_is_named():
    signed = TreeTensor.product(Tree.chain(2), [[1.0, 1.0], [1.0, 0.0]])
    p = Density(signed, Legendre(1))
    with pytest.warns(AccuracyWarning, match="1 of 2 rows"):
        draws = sample_conditional(p, [0], [[-0.9], [0.5]], 4)
    assert np.isnan(draws[0]).all() and np.isfinite(draws[1]).all()
    wide = Additive(np.square).project(p.tree, Legendre(2, (0, 1)))
    for call, error, message in [
        (lambda: Density(-signed, Legendre(1)), ValueError, "mass"),
        (lambda: Density(1j * signed, Legendre(1)), TypeError, "complex"),
        (lambda: p.condition({0: -0.9}), ValueError, "no positive mass"),
        (lambda: p.condition({0: 3}), DomainError, "domain"),
        (lambda: p.condition({0: 0, 1: 0}), ValueError, "every variable"),
        (lambda: p.marginal([]), ValueError, "empty"),
        (lambda: p.marginal([2]), ValueError, "names 2"),
        (lambda: p.sample(-1), ValueError, "n must"),
        (lambda: p.logpdf([0, np.nan]), ValueError, "column 1"),
        (lambda: p.expect(wide), DomainError, "leaves out"),
        (lambda: p.expect(np.sum), ValueError, "returned shape"),
    ]:
        with pytest.raises(error, match=message):
            call()
