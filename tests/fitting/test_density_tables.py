"""Tables as people have them: point masses, copies, time series, angles and open domains."""

import pickle

import numpy as np
import pytest
from scipy import signal, stats

import treenet as tn
from treenet.data import Samples
from treenet.errors import AccuracyWarning
from treenet.fitting.density_repeats import by_walker, dependence_lag

pytestmark = pytest.mark.filterwarnings("error::treenet.errors.AccuracyWarning")


def series(rng, n, d, correlation):
    noise = np.sqrt(1 - correlation**2) * rng.standard_normal((n + 1000, d))
    return signal.lfilter([1], [1, -correlation], noise, axis=0)[1000:]


def test_dry_days_and_a_censoring_limit_are_atoms(tmp_path):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((4000, 2)).cumsum(axis=1)
    x = np.column_stack([np.maximum(z[:, 0] - 0.5, 0), np.minimum(z[:, 1], 2.3), np.full(4000, -7.5)])
    tn.save(tn.fit_density(x), tmp_path / "p.npz")
    p = pickle.loads(pickle.dumps(tn.load(tmp_path / "p.npz")))
    draws, atoms = p.sample(20_000), [0, 2.3, -7.5]
    np.testing.assert_allclose((draws == atoms).mean(axis=0), (x == atoms).mean(axis=0), atol=0.01)
    assert draws[:, 0].min() == 0 and draws[:, 1].max() == 2.3 and (draws[:, 2] == -7.5).all()
    np.testing.assert_allclose(p.mean(), x.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(p.cov(), np.cov(x.T), atol=0.03)
    assert p.marginal(0).pdf(0) == pytest.approx(stats.norm.cdf(0.5), abs=0.02)
    assert p.marginal(0).pdf(0.5) == pytest.approx(stats.norm.pdf(1), rel=0.15)
    assert p.condition({0: 0}).mean()[0] == pytest.approx(x[x[:, 0] == 0, 1].mean(), abs=0.05)
    assert p.marginal(2).logpdf(-7.5) == pytest.approx(0, abs=1e-6) and p.logpdf([0, 0, -7.4]) == -np.inf


@pytest.mark.parametrize("domain", [None, (-10, None), (-10, 100)])
def test_several_atoms_in_one_rounded_column(domain):
    rng = np.random.default_rng(1)
    codes = rng.choice([-9, -8, 0, np.nan], 5000, p=[0.05, 0.05, 0.4, 0.5])
    x = np.where(np.isnan(codes), 0.01 + rng.gamma(2, 2, 5000).round(2), codes)
    p = tn.fit_density(x, domain=domain)
    assert p.bases[0].measure.atoms.tolist() == [-9, -8, 0]
    np.testing.assert_allclose(p.pdf([-9, -8, 0]), [np.mean(x == atom) for atom in (-9, -8, 0)], atol=0.01)


def test_a_column_of_few_values_takes_only_those():
    rng = np.random.default_rng(2)
    dose = rng.choice([-0.5, 0.1, 2024], 1000)
    p = tn.fit_density(np.column_stack([dose, rng.normal(np.sign(dose)), np.ones(1000)]))
    draws = p.sample(5000)
    assert set(draws[:, 0]) == set(dose) and set(draws[:, 2]) == {1}
    assert p.condition({0: -0.5}).mean()[0] == pytest.approx(-1, abs=0.2)
    assert (tn.fit_density(np.full((5, 3), 0.3)).sample(10) == 0.3).all()


def test_values_that_thin_out_leave_room_for_new_ones():
    x = np.random.default_rng(3).standard_normal((2000, 2)).cumsum(axis=1).round()
    p = tn.fit_density(x)
    assert np.mean(p.sample(5000) % 1 == 0) > 0.998 and np.isfinite(p.logpdf(x.max(axis=0) + 1))


def test_atoms_are_hit_among_many_columns():
    x = np.maximum(np.random.default_rng(4).standard_normal((3000, 48)), 0.1)
    p = tn.fit_density(x, tn.Tree.chain(48), max_rank=1, sketch=tn.sketching.ClusterSketch(size=8))
    assert np.mean(p.sample(2000) == 0.1) == pytest.approx(np.mean(x == 0.1), abs=0.015)


def test_data_that_are_not_negative_give_such_draws():
    x = np.random.default_rng(5).exponential(size=(200, 2))
    assert tn.fit_density(x).sample(20_000).min() >= 0
    assert tn.fit_density(x, domain=(-1, None)).domain[0, 0] == -1


@pytest.mark.parametrize("order", ["runs", "shuffled"])
def test_copies_of_rows_are_not_memorised(order):
    rng = np.random.default_rng(6)
    rows, test = rng.standard_normal((600, 4)), rng.standard_normal((2000, 4))
    counts = rng.geometric(0.12, 600)
    x = np.repeat(rows, counts, axis=0)
    p = tn.fit_density(rng.permutation(x) if order == "shuffled" else x)
    assert not any(len(basis.measure.atoms) for basis in p.bases)
    assert p.logpdf(test).mean() > tn.fit_density(rows, weights=counts).logpdf(test).mean() - 0.07
    assert p.logpdf(test).mean() > stats.gaussian_kde(x.T).logpdf(test.T).mean()


def test_a_slow_time_series_is_not_memorised():
    rng = np.random.default_rng(7)
    p, test = tn.fit_density(series(rng, 10_000, 4, 0.99)), rng.standard_normal((2000, 4))
    assert p.logpdf(test).mean() > stats.norm.logpdf(test).sum(axis=1).mean() - 0.25


@pytest.mark.parametrize("count", [16_000, 6000])
def test_chains_that_take_turns_are_taken_apart_even_in_a_subsample(count):
    rng, seed = np.random.default_rng(0), np.random.SeedSequence(0)
    walkers = series(rng, 1000, 48, 0.98).reshape(-1, 3)
    assert dependence_lag(walkers) == 1
    assert dependence_lag(by_walker(Samples(walkers).subsample(count, seed, numbered=True)).rows) >= 8
    for plain in (series(rng, 16_000, 3, 0.98), rng.standard_normal((16_000, 3))):
        numbered = Samples(plain).subsample(count, seed, numbered=True)
        np.testing.assert_array_equal(by_walker(numbered).rows, plain[numbered.rows[:, -1].astype(int)])


@pytest.mark.parametrize("kind", ["walkers", "near copies"])
def test_walkers_and_near_copies_are_not_memorised(kind):
    rng = np.random.default_rng(0)
    near = np.repeat(rng.standard_normal((300, 4)), 10, axis=0) + 1e-3 * rng.standard_normal((3000, 4))
    p = tn.fit_density(series(rng, 500, 64, 0.98).reshape(-1, 4) if kind == "walkers" else near)
    new = rng.standard_normal((2000, 4))
    assert (stats.norm.logpdf(new).sum(axis=1) - p.logpdf(new)).mean() < 0.3


def test_sorted_or_grouped_rows_count_as_independent():
    rng = np.random.default_rng(8)
    x = rng.standard_normal((4000, 3)).cumsum(axis=1)
    grouped = x + 10 * rng.standard_normal((20, 3)).repeat(200, axis=0)
    assert [dependence_lag(rows) for rows in (x, x[np.argsort(x[:, 0])], grouped)] == [1, 1, 1]
    assert 8 <= dependence_lag(series(rng, 4000, 3, 0.9)) <= 32


def test_an_offset_and_an_outlier_change_no_moment():
    x = np.random.default_rng(9).standard_normal((2000, 2)).cumsum(axis=1)
    p = tn.fit_density(x + 1.7e9, domain=(0, None))
    assert p.expect(tn.Additive({0: lambda v: v})) - 1.7e9 == pytest.approx(x[:, 0].mean(), abs=0.01)
    np.testing.assert_allclose(p.cov(), np.cov(x.T), atol=0.05)
    x[5, 0] = -1e7
    np.testing.assert_allclose(np.diag(tn.fit_density(x).cov()), x.var(axis=0), rtol=0.4)


def test_an_angle_beside_a_half_line_gets_a_positive_density():
    rng = np.random.default_rng(10)
    angle = rng.vonmises(3, 4, 3000)
    x = np.column_stack([angle, rng.lognormal(np.sin(angle), 0.3)])
    p = tn.fit_density(x, basis={0: tn.Fourier(8)}, domain=(0, np.inf))
    assert p.bases[0] == tn.Fourier(8) and p.domain[1, 0] == 0
    grid = np.stack(np.meshgrid(np.linspace(-np.pi, np.pi, 60), np.linspace(0.1, 5, 60)), axis=-1).reshape(-1, 2)
    assert p.function(grid).min() > 0
    assert p.expect(tn.Additive({0: np.cos})) == pytest.approx(np.cos(angle).mean(), abs=0.02)


def test_degrees_and_swapped_axes_are_named():
    x = np.random.default_rng(11).standard_normal((500, 2))
    with pytest.warns(AccuracyWarning, match="degrees"):
        tn.fit_density(40 * x, tn.Tree.chain(2), tn.Fourier(3), 2)
    with pytest.warns(AccuracyWarning, match=r"samples\.T"):
        tn.fit_density(x[:12].T)


class Known:
    name = "uniform"

    def fit(self, problem):
        return tn.Density(tn.TreeTensor.product(problem.tree, [[1.0]] * len(problem.bases)), tn.Legendre(0, (0, 1)))

    def losses(self, model, problem):
        return -model.logpdf(problem.held_out.rows)


def test_a_candidate_of_the_user_competes_and_the_report_has_the_standings(tmp_path):
    x = np.random.default_rng(12).random((400, 12))
    p = tn.fit_density(x, candidates=[Known()])
    winner, *losers = p.report.standings
    assert winner.name == Known.name and winner.loss == pytest.approx(0, abs=1e-6)
    assert {standing.name for standing in losers} == {"latent tree", "sketch", "Gaussian"}
    assert all(standing.behind == pytest.approx(standing.loss - winner.loss) for standing in losers)
    assert p.report.n_samples == 400 and p.report.training.converged and "Gaussian" in str(p.report)
    tn.save(p, tmp_path / "p.npz")
    loaded = tn.load(tmp_path / "p.npz").report
    assert (loaded.standings, loaded.training) == (p.report.standings, p.report.training)
    assert tn.fit_density(x / 2, candidates=[Known()]).report.standings[0].name != Known.name
