import warnings

import numpy as np
import pytest
from scipy.linalg import expm

import treenet as tn
from treenet import markov
from treenet.markov.learning.groups import Group, discrepancies
from treenet.sketching import Block

QUICK = {"degree": 6, "max_rank": 6}
FLIP = markov.Symmetry(signs=-1)


def pairs(n=3000, d=3, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, d))
    return x, 0.6 * x + 0.5 * rng.normal(size=x.shape)


def autoregression(n, d, seed, rho=0.9):
    x = np.random.default_rng(seed).normal(size=(n, d))
    for i in range(1, n):
        x[i] = rho * x[i - 1] + np.sqrt(1 - rho**2) * x[i]
    return x


@pytest.mark.parametrize("options", [{}, {"method": "paper", "degree": 8, "max_rank": 8, "seed": 0}])
def test_an_ornstein_uhlenbeck_operator_matches_its_closed_form(options):
    drift = np.array([[2.0, -1, 0], [0.5, 2, -1], [0, -1, 1.5]])
    box = np.array([(-2, 2), (0, 1), (-1, 3)])
    op = markov.learn_operator(markov.OrnsteinUhlenbeck(drift, 0.8), box, t=0.4, dt=0.005, n_paths=20_000, **options)
    x = np.random.default_rng(1).uniform(*box.T, (200, 3))
    assert np.sqrt(np.mean((op.mean(x) - x @ expm(-0.4 * drift).T) ** 2)) < 0.025
    np.testing.assert_array_equal(op.domain, box)
    assert op.report.n_outside == 0
    # The start is known to be uniform, so its marginals are exact.
    np.testing.assert_allclose(op.joint.marginal([("x", 2)]).function([[-1], [0.3]]), 0.25, rtol=1e-12)


def test_a_shuffled_chain_gets_a_tree_that_fits_it():
    order = np.random.default_rng(0).permutation(10)
    drift = (3 * np.eye(10) - 1.4 * np.eye(10, k=1) - 1.4 * np.eye(10, k=-1))[order][:, order]
    op = markov.learn_operator(
        markov.OrnsteinUhlenbeck(drift, 0.7), t=0.5, dt=0.01, n_paths=30_000, degree=6, max_rank=16
    )
    x = np.random.default_rng(1).uniform(-2, 2, (200, 10))
    assert np.sqrt(np.mean((op.mean(x) - x @ expm(-0.5 * drift)) ** 2)) < 0.04


def test_a_lattice_of_no_special_size_agrees_with_monte_carlo():
    sde = markov.GinzburgLandau((5, 7), lam=0.1, beta=0.5)
    op = markov.learn_operator(sde, t=0.3, dt=0.005, n_paths=15_000, degree=8, max_rank=8)
    x = np.random.default_rng(1).uniform(-2, 2, (30, 35))
    ends = markov.simulate(sde, np.repeat(x, 400, axis=0), t=0.3, dt=0.005, seed=2).reshape(30, 400, 35)
    exact = ((ends - 1) ** 2).mean(axis=(1, 2))
    error = np.abs(op.backward(tn.Additive(lambda y: (y - 1) ** 2 / 35))(x) / exact - 1).mean()
    assert error < min(0.06, np.abs(exact.mean() / exact - 1).mean() / 3)
    assert op.tree == tn.Tree.grid((5, 7))


@pytest.mark.parametrize(
    "sites", [tn.Tree.balanced(35), tn.Tree.grid((5, 7)), tn.Tree.chain(35)], ids=["balanced", "grid", "chain"]
)
def test_every_site_sees_its_own_start_on_a_tree_of_odd_size(sites):
    x, y = pairs(20_000, 35)
    op = markov.fit_operator(x, y, (-1, 1), tree=sites, degree=6, max_rank=6)
    ends, middle = np.eye(35), np.zeros(35)
    for j in range(35):  # E[y^2 | x] = 0.36 x^2 + 0.25
        u = op.backward(tn.Additive({j: np.square}))
        assert (u(ends[j]) + u(-ends[j])) / 2 - u(middle) == pytest.approx(0.36, abs=0.1)


def test_starts_of_any_distribution():
    rng = np.random.default_rng(0)
    x = rng.gamma(3, size=(20_000, 2))
    op = markov.fit_operator(x, np.sqrt(x[:, ::-1]) + 0.3 * rng.normal(size=x.shape), degree=10, max_rank=10)
    points = rng.uniform(1, 5, (100, 2))
    assert not op.uniform_start
    assert np.abs(op.mean(points) - np.sqrt(points[:, ::-1])).mean() < 0.03


def test_uniform_starts_are_recognised_but_not_correlated_ones():
    x, y = pairs()
    assert markov.fit_operator(x, y, **QUICK).uniform_start
    x[::2, 1] = x[::2, 0]
    assert not markov.fit_operator(x, y, (-1, 1), **QUICK).uniform_start


def test_weights_reweigh_the_pairs():
    x, y = pairs(20_000, 1)
    op = markov.fit_operator(x, y, (-1, 1), weights=np.exp((y - 0.6 * x)[:, 0]), **QUICK)
    assert op.mean([0.5]) == pytest.approx(0.3 + 0.25, abs=0.03)


def test_input_of_any_kind_gives_the_same_operator(tmp_path):
    pandas = pytest.importorskip("pandas")
    x, y = (side.astype(np.float32).astype(float) for side in pairs())
    np.save(tmp_path / "x.npy", x)
    expected = markov.fit_operator(x, y, **QUICK).mean(x[:5])
    frames = pandas.DataFrame(x, columns=list("cab")), pandas.DataFrame(y, columns=list("cab"))[list("abc")]
    for x0, xt in [
        (x.tolist(), np.asfortranarray(y)),
        (np.load(tmp_path / "x.npy", mmap_mode="r"), y.astype(np.float32)),
        (np.split(x, 3), np.split(y, 5)),
        frames,
    ]:
        np.testing.assert_allclose(markov.fit_operator(x0, xt, **QUICK).mean(x[:5]), expected, atol=1e-12)


@pytest.mark.parametrize("basis", [tn.BSpline(6), tn.Legendre(6)], ids=repr)
def test_ends_that_leave_a_given_basis_are_kept(basis):
    op = markov.fit_operator(*pairs(20_000, 2), basis=basis, max_rank=6)
    assert op.report.n_outside == 0
    np.testing.assert_allclose(op.mean([0.8, -0.8]), [0.48, -0.48], atol=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_ends_of_one_sign_have_a_logarithm(sign):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 2, (20_000, 2))
    y = x * np.exp(0.5 * rng.normal(size=x.shape)) - [0, 0.5]  # only the first column keeps its sign
    op = markov.fit_operator(sign * x, sign * y, degree=16, max_rank=6)
    u = op.backward(tn.Additive({0: lambda y: np.log(sign * y)}))
    assert u(sign * np.array([1.5, 1.5])) == pytest.approx(np.log(1.5), abs=0.03)


def test_a_latent_kernel_that_loses_to_the_sketch_is_reported():
    x, y = pairs(8000, 2)
    with pytest.warns(tn.AccuracyWarning, match="sketch forecasts"):
        markov.fit_operator(x, y + x, (-1, 1), method="latent", max_rank=2, degree=6)


def test_starts_outside_a_given_domain_are_counted():
    x, y = pairs(400, 1)
    with pytest.warns(tn.AccuracyWarning, match="only 400 pairs|outside the domain"):
        report = markov.fit_operator(x, y, (-1, 0.5), **QUICK).report
    assert (report.n_outside, report.n_samples) == ((x > 0.5).sum(), (x <= 0.5).sum())


def test_a_transition_too_sharp_to_resolve_is_reported():
    with pytest.warns(tn.AccuracyWarning, match="sharper"):
        markov.learn_operator(markov.SDE(lambda x, t: 0 * x, 0.05, 2), t=1, dt=1, n_paths=3000, **QUICK)


@pytest.mark.parametrize(("noise", "wide"), [(0.14, True), (0.6, False)])
def test_the_fit_warns_exactly_when_its_draws_are_too_wide(noise, wide):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (20_000, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        op = markov.fit_operator(x, 0.7 * x + noise * rng.normal(size=x.shape), (-2, 2), degree=10, max_rank=10)
        width = np.std(op.sample(x[:4000], 1)[:, 0] - 0.7 * x[:4000]) / noise
    assert width > 1.4 if wide else width < 1.1
    assert [w.filename for w in caught] == [__file__] * 2 * wide  # one from the fit, and one from the draws


def test_draws_that_lose_the_sites_correlation_are_reported_also_after_loading(tmp_path):
    x, y = pairs(5000, 6)
    y += np.random.default_rng(1).normal(size=(5000, 1))
    tn.save(markov.fit_operator(x, y, (-1, 1), degree=8, max_rank=1), tmp_path / "op.npz")
    op = tn.load(tmp_path / "op.npz")
    with pytest.warns(tn.AccuracyWarning, match="rests on draws"):
        assert op.sample(x, 1).mean(axis=2).std() < 0.6 * y.mean(axis=1).std()
    for use in (lambda: op.backward(lambda y: y.max(axis=1)), lambda: op.forward(x, n_samples=500)):
        with pytest.warns(tn.AccuracyWarning, match="rests on draws"):
            use()


def test_trajectories_of_unequal_length_forecast_an_autoregression():
    runs = [autoregression(n, 2, seed) for seed, n in enumerate([15_000, 3, 9000, 5])]
    with pytest.warns(tn.AccuracyWarning, match="skipped 2 of 4"):
        op = markov.fit_trajectories(runs, lag=5, degree=10, max_rank=8)
    x = np.random.default_rng(9).uniform(-1.5, 1.5, (100, 2))
    assert np.abs(op.mean(x) - 0.9**5 * x).mean() < 0.06


def test_no_pair_spans_two_trajectories():
    """Each run stays near its own level, and consecutive runs have opposite levels."""
    rng = np.random.default_rng(0)
    runs = [(-1) ** i + 0.3 * rng.normal(size=(3, 1)) for i in range(4000)]
    op = markov.fit_trajectories(runs, lag=2, degree=10, max_rank=4)
    assert np.mean([op.mean(run[0]) * (-1) ** i for i, run in enumerate(runs[:300])]) == pytest.approx(1, abs=0.06)


def test_periodic_variables_wrap():
    angles = np.random.default_rng(0).normal(0.5, 0.6, 20_000).cumsum()
    op = markov.fit_trajectories(angles, lag=1, basis=tn.Fourier(6), max_rank=13)
    x = np.array([[-3.1], [3.1], [3.1 + 2 * np.pi], [0]])
    np.testing.assert_allclose(op.backward(tn.Additive(np.cos))(x), np.cos(x[:, 0] + 0.5) * np.exp(-0.18), atol=0.03)


def test_a_declared_symmetry_holds_exactly_in_the_fit():
    x, y = pairs()
    op = markov.fit_operator(x, y, (-1, 1), symmetries=[FLIP], **QUICK)
    np.testing.assert_allclose(op.mean(-x[:9]), -op.mean(x[:9]), atol=1e-9)
    assert op.report.n_samples + len(op.held_out[0]) == len(x)


@pytest.mark.parametrize("symmetry", [FLIP, markov.Symmetry([1, 0, 2])])
def test_a_symmetry_that_the_data_contradict_is_reported_and_not_used(symmetry):
    x, y = pairs()
    y[:, 0] += 0.4 * x[:, 0] ** 2
    with pytest.warns(tn.AccuracyWarning, match="contradict"):
        op = markov.fit_operator(x, y, (-1, 1), symmetries=[symmetry], **QUICK)
    np.testing.assert_array_equal(op.mean(x[:9]), markov.fit_operator(x, y, (-1, 1), **QUICK).mean(x[:9]))


def test_true_symmetries_raise_no_alarm_even_in_slow_time_series():
    shift = markov.Symmetry(np.roll(np.arange(100), 1))
    for seed in range(4):
        run = autoregression(4000, 100, seed)
        assert max(discrepancies([FLIP, shift], Block(np.hstack([run[:-1], run[1:]]), None, 0))) < 1


def test_a_square_lattice_has_sixteen_symmetries_and_draws_reach_them_all():
    group, rng = Group(9, markov.GinzburgLandau((3, 3), 0.1, 1).symmetries), np.random.default_rng(0)
    elements = {(tuple(p), tuple(s)) for p, s in group.elements(100)}
    assert len(elements) == 16
    assert {tuple(map(tuple, group.draw(rng))) for _ in range(300)} == elements


def test_a_models_symmetry_is_left_out_when_the_box_lacks_it():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        op = markov.learn_operator(markov.OrnsteinUhlenbeck([[1.0]], 1.0), (0, 1), dt=0.1, n_paths=20_000, **QUICK)
    assert op.choices["symmetries"] == 0


def with_value(array, index, value):
    array = array.copy()
    array[index] = value
    return array


X, Y = pairs(600)
SDE = markov.SDE(lambda x, t: -x, 1.0, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: markov.fit_operator(X, with_value(Y, (17, 1), np.nan)), "xt has nan at row 17, column 1"),
        (lambda: markov.fit_operator(with_value(X, np.s_[:, 2], 4), Y), "column 2 of x0 is constant"),
        (lambda: markov.fit_operator(X, Y[:-1]), "same number of rows"),
        (lambda: markov.fit_operator([X], [Y[:-1]]), "differ in their number of rows"),
        (lambda: markov.fit_operator(X, Y[:, :2]), "needs 3 columns"),
        (lambda: markov.fit_operator(X[:0], Y[:0]), "no samples"),
        (lambda: markov.fit_operator(X[:4], Y[:4]), "only 4 pairs"),
        (lambda: markov.fit_operator(X, Y, (5, 6)), "outside the domain"),
        (lambda: markov.fit_operator(X, Y, method="best"), "'auto', 'paper'"),
        (lambda: markov.fit_operator(X, Y, degree=3, basis=tn.Legendre(3)), "pass one of them"),
        (lambda: markov.fit_operator(X, Y, (-2, 2), basis=tn.Legendre(3)), "give the basis that domain"),
        (lambda: markov.fit_operator(X, Y, (-1, 2), symmetries=[FLIP]), "does not map the domain"),
        (
            lambda: markov.fit_trajectories([X, with_value(Y, (5, 0), np.inf)]),
            "trajectory 1 has inf at row 5, column 0",
        ),
        (lambda: markov.fit_trajectories([X, Y[:, :2]]), "trajectory 1 has shape"),
        (lambda: markov.fit_trajectories([X[:5], Y[:9]], lag=9), "longest has 9 frames"),
        (lambda: markov.fit_trajectories([]), "empty"),
        (lambda: markov.fit_trajectories(X, lag=0), "lag"),
        (lambda: markov.learn_operator(SDE, tree=tn.Tree.chain(4)), "tree has 4 variables"),
        (lambda: markov.learn_operator(SDE, t=0), "after the start time"),
        (lambda: markov.learn_operator(SDE, domain=(2, -2)), "domain"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_duplicated_columns_are_named():
    x, y = (np.column_stack([side, side[:, 0]]) for side in pairs(2000, 2))
    with pytest.warns(tn.AccuracyWarning) as caught:
        markov.fit_operator(x, y, **QUICK)
    assert "columns 0 and 2 are equal" in str(caught[0].message)
