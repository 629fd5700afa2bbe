import pickle

import numpy as np
import pytest
from random_trees import random_tree

import treenet as tn
from treenet.errors import AccuracyWarning, SizeError
from treenet.sketching.cross.maxvol import maxvol


def smooth(x):
    d = x.shape[1]
    return 1 / (1 + x.sum(axis=1) ** 2 / (4 * d)) + np.log(1 + (x**2).sum(axis=1))


def true_error(g, func, x=None):
    x = np.random.default_rng(99).uniform(-1, 1, (3000, len(g.bases))) if x is None else x
    return np.linalg.norm(g(x) - func(x)) / np.linalg.norm(func(x))


class Counted:
    def __init__(self, func):
        self.func, self.points = func, 0

    def __call__(self, x):
        self.points += len(x)
        values = self.func(x)
        x[:] = np.nan  # a black box may do as it likes with its argument
        return values


@pytest.mark.parametrize("tree", [tn.Tree.balanced(100), tn.Tree.chain(50)], ids=["balanced", "chain"])
def test_smooth_functions_of_many_variables(tree):
    g = tn.interpolate(smooth, tree, tn.Legendre(10), rtol=1e-6)
    assert isinstance(g, tn.TreeFunction)
    assert g.report.converged
    assert true_error(g, smooth) < 1e-6
    assert 0.2 < g.report.error / true_error(g, smooth) < 5


@pytest.mark.parametrize("seed", range(12))
def test_a_function_of_low_rank_is_recovered_on_any_tree(seed):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, list("uebdca"[: [1, 3, 5, 5, 6, 6][seed % 6]]))
    bases = [tn.Legendre(int(degree)) for degree in rng.integers(5, 9, len(tree.variables))]
    tensor = tn.TreeTensor.random(tree, [basis.size for basis in bases], 2, seed, dtype=[float, complex][seed // 6])
    g = tn.interpolate(tn.TreeFunction(tensor, bases), tree, bases, rtol=1e-10, seed=seed)
    assert (g.tensor - tensor).norm() < 1e-10 * tensor.norm()
    assert max(g.tensor.ranks.values(), default=1) <= 2


def test_mixed_bases():
    class Monomials:
        size, domain = 5, (0.0, 2.0)

        def __call__(self, x):
            return x[:, None] ** np.array([0, 1, 2, 3, 3])  # not independent

    def func(x):
        return np.cos(x[:, 0] + x[:, 1] / 2) * x[:, 2] ** 3 + np.exp(x[:, 3] * x[:, 4] / 4)

    rng, n = np.random.default_rng(0), 1000
    x = np.c_[rng.uniform(-3, 3, n), rng.normal(size=n), rng.uniform(0, 2, n), rng.integers(4, size=n), rng.random(n)]
    bases = [tn.Fourier(2), tn.Hermite(12), Monomials(), tn.Discrete(4), tn.BSpline(20, domain=(0, 1))]
    assert true_error(tn.interpolate(func, tn.Tree.balanced(5), bases), func, x) < 1e-6


def test_a_small_grid_is_taken_whole():
    g = tn.interpolate(lambda x: x[:, 0] == x[:, 1], tn.Tree.chain(2), tn.Discrete(40))
    assert g(np.indices((40, 40)).reshape(2, -1).T) == pytest.approx(np.eye(40).ravel(), abs=1e-12)
    for options, reason in (({"max_rank": 1}, "max_rank"), ({}, "basis")):
        with pytest.warns(AccuracyWarning):
            assert tn.interpolate(smooth, tn.Tree.chain(3), tn.Legendre(4), **options).report.stop_reason == reason


def test_integral_against_a_closed_form():
    g = tn.interpolate(lambda x: np.cos(x.sum(axis=1)), tn.Tree.chain(60), tn.Legendre(8, domain=(0, 1)), rtol=1e-8)
    assert g.integral() == pytest.approx((((np.exp(1j) - 1) / 1j) ** 60).real, rel=1e-8)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_does_not_matter(scale):
    g = tn.interpolate(lambda x: scale * np.sin(x.sum(axis=1)), tn.Tree.balanced(6), tn.Legendre(10))
    assert g(np.full(6, 0.2)) == pytest.approx(scale * np.sin(1.2), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("degree", "options", "reason"),
    [
        (12, {"max_rank": 2}, "max_rank"),
        (2, {}, "basis"),
        (12, {"max_evaluations": 200}, "budget"),
        (12, {"max_evaluations": 9000}, "budget"),
    ],
)
def test_a_missed_tolerance_is_reported_honestly(degree, options, reason):
    func = Counted(smooth)
    with pytest.warns(AccuracyWarning, match="missed its tolerance"):
        g = tn.interpolate(func, tn.Tree.balanced(10), tn.Legendre(degree), rtol=1e-8, **options)
    assert (g.report.stop_reason, g.report.converged) == (reason, False)
    assert g.report.evaluations == func.points <= options.get("max_evaluations", np.inf)
    assert max(g.tensor.ranks.values()) <= options.get("max_rank", np.inf)
    assert 1 / 3 < g.report.error / true_error(g, smooth) < 3


def test_an_impossible_tolerance_stalls():
    with pytest.warns(AccuracyWarning, match="stopped helping"):
        g = tn.interpolate(lambda x: x.sum(axis=1) ** 2, tn.Tree.chain(5), tn.Legendre(2), rtol=0)
    assert g.report.error < 1e-13


def test_results_repeat_and_can_be_saved(tmp_path):
    g, again = (tn.interpolate(smooth, tn.Tree.chain(3), tn.Legendre(14), rtol=1e-4, seed=3) for _ in range(2))
    tn.save(g, tmp_path / "g.npz")
    for other in (again, tn.load(tmp_path / "g.npz"), pickle.loads(pickle.dumps(g))):
        assert (other.report, other([0.1, 0.2, 0.3])) == (g.report, g([0.1, 0.2, 0.3]))
    assert "converged" in repr(g)


def test_bad_input():
    tree, basis = tn.Tree.chain(3), tn.Legendre(3)
    with pytest.raises(ValueError, match="one value for each row"):
        tn.interpolate(lambda x: x, tree, basis)
    with pytest.raises(ValueError, match=r"returned nan at \["):
        tn.interpolate(lambda x: np.where(x[:, 0] > 0, 1, np.nan), tree, basis)
    with pytest.raises(ValueError, match="even rank 1 takes 34"):
        tn.interpolate(smooth, tree, basis, max_evaluations=5)
    with pytest.raises(ValueError, match="neither a basis nor a finite domain"):
        tn.interpolate(smooth, tree)
    with pytest.raises(ValueError, match="not both"):
        tn.interpolate(smooth, tree, basis, domain=(0, 1))
    with pytest.raises(TypeError, match="tree must be"):
        tn.interpolate(smooth, 3, basis)
    with pytest.raises(SizeError, match="binarize"):
        tn.interpolate(smooth, tn.Tree([None], [range(20)]), basis)


def piston(x):
    mass, area, volume, spring, pressure, ambient, gas = x.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    heat = pressure * volume * ambient / gas
    displaced = area * (np.sqrt(force**2 + 4 * spring * heat) - force) / (2 * spring)
    return 2 * np.pi * np.sqrt(mass / (spring + heat * (area / displaced) ** 2))


@pytest.mark.parametrize(("tree", "most"), [(tn.Tree.balanced(7), 70_000), (tn.Tree.chain(7), 130_000)])
def test_the_piston_takes_few_evaluations(tree, most):
    box = [(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 1.1e5), (290, 296), (340, 360)]
    g = tn.interpolate(piston, tree, domain=box, rtol=3e-9)
    assert true_error(g, piston, np.random.default_rng(0).uniform(*np.transpose(box), (10_000, 7))) < 3e-9
    assert g.report.evaluations < most


def test_each_degree_adapts():
    def func(x):
        return x[:, 0] ** 3 * np.cos(20 * x[:, 1]) + x[:, 3] * (1 + x[:, 4])

    g = tn.interpolate(func, tn.Tree.chain(5), {4: tn.Discrete(2)}, domain=(-1, 1), rtol=1e-9)
    x = np.random.default_rng(0).uniform(-1, 1, (1000, 5))
    x[:, 4] = x[:, 4] > 0
    assert true_error(g, func, x) < 1e-9
    assert [g.bases[j] for j in (0, 2, 3, 4)] == [tn.Legendre(3), tn.Legendre(0), tn.Legendre(1), tn.Discrete(2)]
    assert 35 < g.bases[1].degree < 50


@pytest.mark.parametrize("d", [1, 3])
def test_a_bump_between_the_first_points_is_found(d):
    def func(x):
        return 1 + np.exp(-500 * (x[:, 0] - 0.2) ** 2)

    assert true_error(tn.interpolate(func, tn.Tree.chain(d), domain=(-1, 1)), func) < 1e-6


def test_a_kink_or_a_small_budget_stops_the_degree():
    with pytest.warns(AccuracyWarning, match="splines for kinks"):
        assert tn.interpolate(lambda x: np.abs(x[:, 0]) + x[:, 1], tn.Tree.chain(2), domain=(-1, 1)).report.error < 1e-3
    for budget in (70, 150, 2000):
        with pytest.warns(AccuracyWarning, match="budget"):
            tn.interpolate(func := Counted(smooth), tn.Tree.chain(6), domain=(-1, 1), max_evaluations=budget)
        assert func.points <= budget


@pytest.mark.parametrize("d", [2, 10])
def test_a_black_box_that_was_always_zero_is_reported(d):
    with pytest.warns(AccuracyWarning, match="zero at every"):
        g = tn.interpolate(lambda x: np.exp(-1e9 * (x**2).sum(axis=1)), tn.Tree.chain(d), tn.Legendre(3))
    assert (g.report.converged, g(np.ones(d))) == (False, 0)


@pytest.mark.parametrize("func", [lambda x: x[:, 0] / np.linalg.norm(x), lambda x: x[0] * x[1], lambda x: x.sum()])
@pytest.mark.parametrize("d", [3, 7])
def test_code_that_mixes_the_rows_is_refused(func, d):
    with pytest.raises(ValueError, match="pointwise"):
        tn.interpolate(func, tn.Tree.chain(d), domain=(-1, 1))


@pytest.mark.parametrize("noise", [np.random.default_rng(0), 0], ids=["fresh", "seeded in each call"])
def test_a_noisy_black_box_is_usable(noise):
    def func(x):
        return smooth(x) + 1e-3 * np.random.default_rng(noise).standard_normal(len(x))

    assert true_error(tn.interpolate(func, tn.Tree.balanced(5), domain=(-1, 1), rtol=0.01), smooth) < 0.01


def test_default_seeds_repeat_but_differ_between_functions():
    def held_out(scale):
        calls = []
        tn.interpolate(lambda x: calls.append(x) or scale * x[:, 0], tn.Tree.chain(2), domain=(0, 1))
        return max(calls, key=len)

    assert np.array_equal(held_out(1), held_out(1))
    assert not np.isin(held_out(1), held_out(2)).any()


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_maxvol_rows_dominate(imaginary):
    real, other = np.random.default_rng(0).standard_normal((2, 300, 12))
    matrix = real + imaginary * other
    assert np.abs(matrix @ np.linalg.inv(matrix[maxvol(matrix)])).max() <= 1.05
