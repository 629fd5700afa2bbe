import pickle

import numpy as np
import pytest
from density_cases import SKEWED
from scipy import integrate

import treenet as tn
from treenet.bases import Atoms, BSpline, Discrete, Fourier, Legendre, orthonormal
from treenet.functions import mixture, sample_conditional
from treenet.functions.sampler import draws as sampling

ATOMIC = (
    Atoms((0.0,), (0.6,), SKEWED),
    Atoms((-99.0, 0.1, 2.0), (0.1, 0.2, 0.3), BSpline(5, (-1, 2))),
    Atoms((-1.5, 0.3), (0.25, 0.75)),
    Atoms((7.0,), (1.0,)),
)


def total(function, basis):
    """The sum over the atoms and the integral over the rest."""
    summed = sum(function(point) for point in basis.points)
    if basis.basis is None:
        return summed
    return summed + integrate.quad_vec(function, *basis.basis.domain, points=basis.breaks[basis.breaks > -9])[0]


def two_regimes():
    """With chance 0.3, x is 0.1 and y is uniform on (0, 1). Otherwise x is uniform on (-1, 1), and y on (1, 2)."""
    bases = [Atoms((0.1,), (0.5,), Legendre(0)), BSpline(2, (0, 2), degree=0)]
    return tn.Density(tn.TreeTensor.from_dense(np.array([[0, 0.7], [0.3, 0]]), tn.Tree.chain(2)), bases, floor=1e-12)


@pytest.mark.parametrize("basis", ATOMIC, ids=repr)
def test_the_measure_and_its_rules_count_the_atoms(basis):
    unit = orthonormal(basis)
    gram = total(lambda x: np.outer(unit(x), unit(x)) * unit.weight(x), basis)
    np.testing.assert_allclose(gram, np.eye(basis.size), atol=1e-7)
    np.testing.assert_allclose(basis.project(np.cos), total(lambda x: basis(x) * np.cos(x) * basis.weight(x), basis))
    np.testing.assert_allclose(basis.integrals, total(basis, basis), atol=1e-7)
    x = basis.measure.quantile((np.arange(1000) + 0.5) / 1000)
    np.testing.assert_allclose([np.mean(x == point) for point in basis.points], basis.masses, atol=2e-3)
    np.testing.assert_allclose(basis.measure.quantile(basis.measure.cdf(x)), x, atol=1e-9)
    assert (np.diff(x) >= 0).all() and basis.contains(x).all() and not basis.contains(-50.0)


@pytest.mark.parametrize("compile_from", [0, np.inf])
def test_a_density_with_an_atom_has_its_closed_forms(compile_from, monkeypatch):
    monkeypatch.setattr(sampling, "_COMPILE_FROM", compile_from)
    p = two_regimes()
    x, y = p.sample(20_000).T
    assert np.mean(x == 0.1) == pytest.approx(0.3, abs=0.012) and np.array_equal(x == 0.1, y < 1)
    np.testing.assert_allclose(p.pdf([[0.1, 0.5], [0.1001, 1.5], [0.1, 1.5]]), [0.3, 0.35, 0], atol=1e-5)
    np.testing.assert_allclose(p.mean(), [0.03, 1.2])
    np.testing.assert_allclose(p.cov()[0], [0.003 + 0.7 / 3 - 0.03**2, 0.015 - 0.03 * 1.2])
    assert p.expect(tn.Separable({0: lambda v: v == 0.1})) == pytest.approx(0.3)
    assert p.expect(tn.Additive({0: np.square}).project(p.tree, Legendre(2, (-2, 2)))) == pytest.approx(0.003 + 0.7 / 3)
    assert p.marginal(0).pdf(0.1) == pytest.approx(0.3) and p.function.integral() == pytest.approx(1)
    assert p.condition({0: 0.1}).mean()[0] == pytest.approx(0.5)
    np.testing.assert_allclose(sample_conditional(p, [0], [[0.1], [0.2]], 500).mean(axis=(1, 2)), [0.5, 1.5], atol=0.05)


def test_mixtures_keep_every_atom():
    def single(basis):
        return tn.Density(tn.TreeTensor.product(tn.Tree.chain(1), [np.eye(basis.size)[0]]), orthonormal(basis))

    parts = [single(basis) for basis in (*ATOMIC, Legendre(2, (3, 4)), Discrete(2))]
    p = mixture(parts, [1 / 6] * 6)
    np.testing.assert_allclose(6 * p.function([-99, 0, 0.3, 1, 7]), [0.1, 1.1, 0.75, 0.5, 1])
    assert p.mean()[0] == pytest.approx(np.mean([part.mean() for part in parts]))
    assert np.mean(p.sample(20_000) == 7) == pytest.approx(1 / 6, abs=0.01)


def test_atoms_survive_saving_and_pickling(tmp_path):
    for value in (*ATOMIC, *map(orthonormal, ATOMIC)):
        tn.save(value, tmp_path / "basis.npz")
        assert tn.load(tmp_path / "basis.npz") == value == pickle.loads(pickle.dumps(value))
    tn.save(two_regimes(), tmp_path / "p.npz")
    np.testing.assert_array_equal(tn.load(tmp_path / "p.npz").sample(100), two_regimes().sample(100))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((1, 0), (0.5, 0.5)), "ascending"),
        (((0, 1), (0.5, 0.4)), "sum to 1"),
        (((0,), (1,), Legendre(2)), "less with a basis"),
        (((0,), (0.5,), Fourier(2)), "not periodic"),
    ],
)
def test_bad_atoms_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Atoms(*arguments)
