import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from density_cases import gaussian_chain
from scipy import stats

import treenet as tn
from treenet.errors import AccuracyWarning
from treenet.fitting.density import fit_density
from treenet.functions import Fourier, Legendre, Mapped
from treenet.network import Tree
from treenet.sketching.sketches import ProductSketch


def chain(n, d=3, correlation=0.7, seed=0):
    return gaussian_chain(np.random.default_rng(seed), n, d, correlation)[0]


def test_a_shuffled_gaussian_chain_is_recovered():
    rng = np.random.default_rng(0)
    x, covariance = gaussian_chain(rng, 12_000, 7, 0.8)
    order = rng.permutation(7)
    x, covariance = x[:, order], covariance[np.ix_(order, order)]
    p = fit_density(x[:10_000])
    for edge in p.tree.edges:
        assert any(np.ptp(order[list(side)]) == len(side) - 1 for side in edge.split)
    np.testing.assert_allclose(np.cov(p.sample(40_000).T), covariance, atol=0.07)
    np.testing.assert_allclose(p.cov(), np.cov(x[:10_000].T), atol=0.04)
    assert np.mean(stats.multivariate_normal(cov=covariance).logpdf(x[10_000:]) - p.logpdf(x[10_000:])) < 0.15
    assert p.report.n_samples == 10_000 and p.report.ranks == p.tensor.ranks


def test_skewed_heavy_tailed_columns_of_very_different_scales():
    z, covariance = gaussian_chain(np.random.default_rng(1), 7000, 3, 0.6)
    laws = stats.lognorm(1.5, scale=1e-9), stats.cauchy(1e7, 1e3), stats.expon()
    x = np.transpose([law.ppf(stats.norm.cdf(column)) for law, column in zip(laws, z.T, strict=True)])
    truth = stats.multivariate_normal(cov=covariance).logpdf(z) - stats.norm.logpdf(z).sum(axis=1)
    truth += sum(law.logpdf(column) for law, column in zip(laws, x.T, strict=True))
    assert np.mean(truth[4000:] - fit_density(x[:4000]).logpdf(x[4000:])) < 0.1


def test_a_ring_integrates_to_one_and_conditions_on_both_branches():
    rng = np.random.default_rng(2)
    angle = rng.uniform(0, 2 * np.pi, 4000)
    p = fit_density(np.transpose([np.cos(angle), np.sin(angle)]) + 0.1 * rng.standard_normal((4000, 2)))
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 201)] * 2), axis=-1).reshape(-1, 2)
    assert p.pdf(grid).sum() * 0.02**2 == pytest.approx(1, abs=5e-3)
    y = p.condition({0: 0.0}).sample(4000)
    assert np.mean(np.abs(np.abs(y) - 1) < 0.3) > 0.95 and np.mean(y > 0) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"basis": Legendre(10, (-5, 5))}])
def test_weights_tilt_the_fit(options):
    x = chain(5000, 2, 0.6)
    p = fit_density(x, weights=np.exp(0.5 * x[:, 0]), **options)
    np.testing.assert_allclose(p.mean(), [0.5, 0.3], atol=0.06)


def test_rows_of_zero_weight_count_for_nothing():
    x = chain(600)
    padded = fit_density(np.vstack([x, np.full((50, 3), 1e6)]), weights=np.repeat([3.0, 0], [600, 50]), seed=0)
    np.testing.assert_allclose(padded.logpdf(x), fit_density(x, seed=0).logpdf(x), atol=1e-4)


def test_every_kind_of_array_gives_the_same_fit(tmp_path):
    x = np.round(100 * chain(500)) + 0.0
    np.save(tmp_path / "x.npy", x)
    expected = fit_density(x).logpdf(x)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    shuffled = pd.DataFrame(x)[[2, 0, 1]]
    for form in (
        x.tolist(),
        x.astype(int),
        x.astype(np.float32),
        np.asfortranarray(x),
        mapped,
        shuffled,
        [x[:7], x[7:]],
    ):
        np.testing.assert_array_equal(fit_density(form).logpdf(x), expected)
    frame = pd.DataFrame(x, columns=["u", "a", "m"])
    named = fit_density(frame)
    assert named.tree.variables == ("u", "a", "m")
    np.testing.assert_array_equal(named.logpdf(frame[["m", "u", "a"]]), expected)
    tn.save(named, tmp_path / "p.npz")
    np.testing.assert_array_equal(tn.load(tmp_path / "p.npz").logpdf(x), expected)


def test_a_long_sorted_stream_is_fitted_whole_with_any_workers(monkeypatch):
    x = chain(90_000, 2)
    x = x[np.argsort(x[:, 0])]
    local = fit_density(x, max_rank=6)
    monkeypatch.setenv("TREENET_NUM_THREADS", "2")
    with ThreadPoolExecutor(3) as pool:
        streamed = fit_density(lambda: iter(np.array_split(x, 7)), max_rank=6, executor=pool)
    np.testing.assert_allclose(streamed.logpdf(x[::100]), local.logpdf(x[::100]), atol=1e-5)
    np.testing.assert_allclose(local.mean(), x.mean(axis=0), atol=5e-3)
    assert local.report.n_samples == 90_000 and np.isfinite(local.logpdf(x[[0, -1]])).all()


@pytest.mark.filterwarnings("ignore:a plain Gaussian")
def test_what_is_given_is_kept():
    x, tree, basis = chain(3000, 4, 0.8), Tree.balanced(4), Legendre(8, (-5, 5))
    for options in ({}, {"basis": basis}, {"sketch": ProductSketch()}):
        p = fit_density(x, tree=tree, max_rank=2, **options)
        assert p.tree == tree and max(p.tensor.ranks.values()) == 2 and p.report.capped_edges
    p = fit_density(x, basis=[basis, None, None, Fourier(4, (-5, 5))])
    assert p.bases[0] == basis and isinstance(p.bases[1], Mapped) and p.bases[3].periodic


@pytest.mark.parametrize("options", [{"domain": (-2, 2)}, {"basis": Legendre(6, (-2, 2))}])
def test_rows_outside_a_given_domain_are_counted(options):
    x = chain(2000)
    with pytest.warns(AccuracyWarning, match="outside") as caught:
        p = fit_density(x, **options)
    outside = (np.abs(x) > 2).any(axis=1)
    assert len(caught) == 1 and p.report.n_outside == outside.sum()
    np.testing.assert_array_equal(np.isfinite(p.logpdf(x)), ~outside)


def test_small_whole_numbers_are_discrete():
    rng = np.random.default_rng(0)
    label = rng.choice(3, 2000, p=[0.2, 0.3, 0.5])
    p = fit_density(np.transpose([label, rng.normal(4 * label)]))
    assert set(p.sample(500)[:, 0]) == {0, 1, 2}
    np.testing.assert_allclose(p.marginal(0).pdf([0, 1, 2]), np.bincount(label) / 2000, atol=5e-3)
    assert p.condition({0: 2}).mean()[0] == pytest.approx(8, abs=0.15)


def test_counts_may_pass_the_largest_one_seen():
    counts = np.random.default_rng(0).poisson([1, 6], (2000, 2))
    p = fit_density(counts)
    assert np.isfinite(p.logpdf(counts.max(axis=0) + 2))
    assert p.marginal(0).pdf(np.arange(counts[:, 0].max() + 1)).sum() > 0.998
    np.testing.assert_allclose(np.diag(p.cov()), counts.var(axis=0), rtol=0.03)


def test_gaps_between_clusters_stay_empty():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(4000) + 1e4 * rng.integers(5, size=4000)
    p = fit_density(x[:3000])
    assert np.mean(np.abs((p.sample(10_000) + 5e3) % 1e4 - 5e3) > 5) < 0.01
    assert p.logpdf(x[3000:]).mean() > -stats.norm.entropy() - np.log(5) - 0.15


def test_a_code_for_missing_values_keeps_its_share():
    x = np.where(np.arange(3000) % 20, chain(3000)[:, 0], -9999)
    p = fit_density(x)
    draws = p.sample(20_000)
    assert np.mean(draws < -9000) == pytest.approx(0.05, abs=0.005)
    assert np.mean((draws > -9000) & (draws < -10)) < 0.002
    assert p.cov()[0, 0] == pytest.approx(x.var(), rel=0.1)


def test_an_expectation_that_comes_from_the_guessed_tails_is_flagged():
    x, f = chain(3000)[:, :1], tn.Separable(np.exp)
    p = fit_density(x)
    with pytest.warns(AccuracyWarning, match="variable 0 .* domain="):
        p.expect(f)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert p.expect(tn.Additive(np.square)) == pytest.approx(np.mean(x**2), rel=0.02)
        assert fit_density(x, domain=(-5, 5)).expect(f) == pytest.approx(np.exp(x).mean(), rel=0.02)


@pytest.mark.filterwarnings("ignore:a plain Gaussian")
def test_a_hermite_basis_far_from_the_data_is_flagged():
    with pytest.warns(AccuracyWarning, match="column 0.*mean and std"):
        fit_density(1000 + 50 * chain(200), basis=tn.Hermite(4))


def test_a_node_of_many_variables_keeps_their_dependence():
    x = chain(2000, 5)
    draws = fit_density(x, tree=Tree([None], [range(5)]), max_rank=12).sample(5000)
    np.testing.assert_allclose(np.cov(draws.T), np.cov(x.T), atol=0.15)


def test_repeated_values_keep_their_moments():
    z = chain(3000)
    x = np.transpose([np.sign(z[:, 0]), np.maximum(z[:, 1], 0), z[:, 2]])
    p = fit_density(x)
    np.testing.assert_allclose(p.mean(), x.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(p.cov(), np.cov(x.T), atol=0.03)


def test_a_few_heavy_weights_decide_the_fit():
    x = chain(3000, 2)
    weights = np.exp(6 * x[:, 0])
    assert fit_density(x, weights=weights).mean()[0] == pytest.approx(np.average(x[:, 0], weights=weights), abs=0.2)


def test_independent_columns_get_small_ranks():
    p = fit_density(np.random.default_rng(0).random((3000, 5)))
    assert max(p.tensor.ranks.values()) <= 3


def test_duplicated_columns_stay_together():
    with pytest.warns(AccuracyWarning, match="plain Gaussian .* decorrelate"):
        draws = fit_density(chain(1500)[:, [0, 1, 0]]).sample(3000)
    assert np.corrcoef(draws.T)[0, 2] > 0.95


def test_a_single_node_may_hold_every_variable():
    x = chain(2000, 2)
    np.testing.assert_allclose(fit_density(x, tree=Tree([None], [[0, 1]])).cov(), np.cov(x.T), atol=0.06)


def test_one_variable():
    x = np.random.default_rng(0).gamma(2, size=3000)
    for form in (x, x[:, None]):
        assert stats.kstest(fit_density(form).sample(3000)[:, 0], stats.gamma(2).cdf).statistic < 0.04


@pytest.mark.parametrize("n", [2, 3, 10, 45])
def test_very_few_samples_give_a_proper_density(n):
    x = chain(n)
    p = fit_density(x)
    assert np.isfinite(p.logpdf(x)).all() and np.isfinite(p.logpdf(p.sample(200))).all()
    assert (np.abs(p.mean() - x.mean(axis=0)) < x.std(axis=0)).all()


def spoiled(value, rows=4):
    x = chain(50)
    x[rows, 1] = value
    return x


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (spoiled(np.nan), {}, "row 4, column 1"),
        (spoiled(np.inf), {"basis": Legendre(3), "tree": Tree.chain(3), "max_rank": 2}, "row 4, column 1"),
        (pd.DataFrame(spoiled(2, slice(None)), columns=list("abc")), {"basis": Legendre(2)}, "constant in column 'b'"),
        (np.zeros((0, 3)), {}, "no samples"),
        (chain(1), {}, "only 1"),
        (chain(50), {"tree": Tree.chain(4)}, "4 columns"),
        (chain(50), {"tree": "chain"}, "tree must be"),
        (chain(50), {"max_rank": 0}, "max_rank"),
        (chain(50), {"weights": np.ones(49)}, "weights has 49"),
        (chain(50), {"weights": -np.ones(50)}, "at least 0"),
        (chain(50), {"domain": (8, 9)}, "outside the domain"),
        (chain(50), {"basis": Legendre(2, (8, 9))}, "outside the domain"),
        (chain(50), {"basis": Legendre(2), "domain": (0, 1)}, "only one"),
        (chain(50), {"basis": {0: Legendre(2)}, "domain": {0: (0, 1)}}, "variable 0"),
        (chain(50), {"domain": (None, -np.inf)}, "low < high"),
        (chain(50)[:, :1].T, {}, "swapped"),
        (chain(50), {"candidates": ["sketch"]}, "candidates must"),
        (chain(50), {"sketch": "cluster"}, "sketch must"),
    ],
)
def test_bad_input_is_named(samples, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_density(samples, **options)
