import pickle

import numpy as np
import pytest
from density_cases import BASES, SKEWED, Waves
from scipy import integrate, interpolate, special, stats

import treenet as tn
from treenet.bases import optional_bases
from treenet.bases.derived import Completed, Orthonormalised, Products
from treenet.functions import (
    BSpline,
    Discrete,
    Fourier,
    Hermite,
    Legendre,
    Mapped,
    as_basis,
    as_domains,
    bases_for,
    orthonormal,
)

ALL = (*BASES, as_basis(Waves()), Mapped(BSpline(5), (0, 1, 5), (0, 0.7, 1)), BSpline(4, degree=1, knots=(0, 0.9)))
CONTINUOUS = [basis for basis in ALL if not isinstance(basis, Discrete)]


def quad(function, basis):
    ends = basis.breaks
    return integrate.quad_vec(function, ends[0], ends[-1], points=ends[1:-1], epsabs=1e-11)[0]


def test_families_match_scipy():
    t, k = np.linspace(-1, 1, 17), np.arange(13)
    np.testing.assert_allclose(
        Legendre(12, (0, 4))(2 + 2 * t), special.eval_legendre(k, t[:, None]) * np.sqrt(2 * k + 1), atol=1e-12
    )
    hermite = special.eval_hermitenorm(k, t[:, None]) / np.sqrt(special.factorial(k))
    np.testing.assert_allclose(Hermite(12, mean=1, std=3)(1 + 3 * t), hermite, atol=1e-12)
    waves = Fourier(6, (-1, 1))(t + 4) / np.sqrt(2)
    np.testing.assert_allclose(
        waves[:, 1::2] + 1j * waves[:, 2::2], np.exp(1j * np.pi * np.outer(t, k[1:7])), atol=1e-12
    )
    for degree in range(4):
        knots = np.pad([-1, -0.5, 0.1, 1], degree, "edge")
        expected = interpolate.BSpline.design_matrix(t, knots, degree).toarray()
        np.testing.assert_allclose(BSpline(3 + degree, degree=degree, knots=(-0.5, 0.1))(t), expected, atol=1e-14)
    np.testing.assert_array_equal(Discrete(3)([2, 0]), [[0, 0, 1], [1, 0, 0]])


@pytest.mark.parametrize("basis", CONTINUOUS, ids=repr)
def test_orthonormal_bases_are_so_and_span_the_original(basis):
    unit = orthonormal(basis)
    gram = quad(lambda x: np.outer(unit(x), unit(x)) * unit.weight(x), unit)
    np.testing.assert_allclose(gram, np.eye(unit.size), atol=1e-8)
    x, weights = unit.quadrature()
    np.testing.assert_allclose(unit(x) @ (unit(x).T * weights) @ basis(x), basis(x), atol=1e-9)
    assert (unit(x)[:, 0] == 1).all()


def test_orthonormal_splines_run_from_smooth_to_rough():
    values = orthonormal(BSpline(9))(np.linspace(-1, 1, 500))
    assert (np.diff(np.sign(values), axis=0) != 0).sum(axis=0).tolist() == list(range(9))


@pytest.mark.parametrize("basis", CONTINUOUS, ids=repr)
def test_derivatives_match_differences(basis):
    x = basis.measure.quantile(np.linspace(0.013, 0.987, 12))
    for b in (basis, orthonormal(basis)):
        np.testing.assert_allclose(b.derivative(x), (b(x + 1e-6) - b(x - 1e-6)) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("basis", ALL, ids=repr)
def test_rows_are_the_leading_functions_in_the_points_precision(basis):
    x = basis.quadrature(5)[0]
    for count in range(1, basis.size + 1):
        rows = basis.rows(x.astype(np.float32), count)
        assert rows.dtype == np.float32 and rows.flags.c_contiguous
        np.testing.assert_allclose(rows, basis(x).T[:count], atol=2e-5)


def test_projection_resolves_jumps_kinks_and_narrow_bumps():
    basis = Legendre(1, (0, 1))
    for a in (0.3, 0.50001, 1 / 192 + 1e-6):
        np.testing.assert_allclose(basis.project(lambda x, a=a: x > a), [1 - a, np.sqrt(3) * a * (1 - a)], atol=1e-10)
    assert basis.project(lambda x: np.abs(x - 0.3))[0] == pytest.approx(0.29, abs=1e-11)
    assert basis.project(stats.norm(0.377, 3e-4).pdf)[0] == pytest.approx(1, abs=1e-9)
    assert basis.project(np.log)[0] == pytest.approx(-1, abs=1e-9)
    assert Hermite(2).project(lambda x: np.exp(3 * x))[0] == pytest.approx(np.exp(4.5))


def test_a_map_inverts_and_has_the_stated_density():
    x = np.linspace(0, 9, 50)
    measure = SKEWED.measure
    np.testing.assert_allclose(measure.quantile(measure.cdf(x)), x, atol=1e-12)
    np.testing.assert_allclose(measure.cdf(np.array(SKEWED.points)), SKEWED.levels)
    assert integrate.quad(SKEWED.weight, 0, 2, points=[0.2, 1])[0] == pytest.approx(measure.cdf(np.array(2.0)))


@pytest.mark.parametrize("law", [stats.lognorm(1.5, scale=1e-8), stats.cauchy(1e6), stats.uniform(), stats.norm()])
def test_a_map_from_samples_is_close_to_their_law(law):
    train, test = law.rvs((2, 5000), random_state=0)
    basis = Mapped.from_samples(Legendre(2), train)
    assert np.mean(law.logpdf(test) - np.log(basis.weight(test))) < 0.02


@pytest.mark.parametrize("basis", [b for b in ALL if b.domain != Waves.domain or isinstance(b, BSpline)], ids=repr)
def test_bases_are_values(basis, tmp_path):
    for original in (basis, orthonormal(basis)):
        tn.save(original, tmp_path / "basis.npz")
        for copy in (tn.load(tmp_path / "basis.npz"), pickle.loads(pickle.dumps(original))):
            assert copy == original and hash(copy) == hash(original)
    assert basis != Legendre(basis.size)
    with pytest.raises(AttributeError):
        basis.size = 2


def test_bases_and_domains_per_variable():
    assert bases_for({"b": BASES[1], "a": BASES[0]}, "ab") == BASES[:2]
    np.testing.assert_array_equal(as_domains((0, 1), "ab"), [[0, 1], [0, 1]])
    np.testing.assert_array_equal(as_domains({"b": (2, 3), "a": (0, 1)}, "ab"), [[0, 1], [2, 3]])


def test_open_ends_and_missing_entries():
    line = [-np.inf, np.inf]
    for domain, expected in [
        (None, [line, line]),
        ((0, None), [[0, np.inf]] * 2),
        ([None, (-np.inf, 1)], [line, [-np.inf, 1]]),
        ({"b": (2, 3)}, [line, [2, 3]]),
    ]:
        np.testing.assert_array_equal(as_domains(domain, "ab", open=True), expected)
    assert optional_bases({"b": BASES[1]}, "ab") == optional_bases([None, BASES[1]], "ab") == [None, BASES[1]]
    low, high = Mapped.from_samples(Legendre(2), np.arange(1, 100), domain=(0, None)).domain
    assert low == 0 and 200 < high < np.inf


@pytest.mark.parametrize("far", [[30], [1e6], [-1e9, 1e4], [1e6, 2e6, 3e6]])
def test_far_values_keep_their_own_variance(far):
    x = np.append(np.random.default_rng(0).normal(size=2000), far)
    basis = Mapped.from_samples(Legendre(0), x)
    assert basis.project(np.square)[0] == pytest.approx(np.mean(x**2), rel=0.35)
    assert abs(basis.measure.quantile(np.array([0.995]))[0] - 2.58) < 0.3


def test_projection_loses_no_digits_to_an_offset():
    offset = 1.7e9
    moments = Legendre(3, (offset - 1, offset + 1)).project(lambda x: x)
    np.testing.assert_allclose(moments - [offset, 0, 0, 0], [0, 3**-0.5, 0, 0], atol=1e-6)


def test_a_small_state_cannot_ask_for_much_work():
    basis = Legendre(0)
    with pytest.raises(ValueError, match="more than 512"):
        for _ in range(40):
            basis = Products.from_state({"basis": basis, "other": basis})
    assert Completed.from_state({"basis": Discrete(100_000)}) == Discrete(100_000)
    assert Orthonormalised.from_state({"basis": Legendre(99_999), "matrix": np.zeros((0, 100_001))}).size == 1
    with pytest.raises(ValueError, match="orthonormal"):
        tensor = tn.TreeTensor.product(tn.Tree.chain(1), [np.ones(100_000)])
        tn.Density.from_state({"tensor": tensor, "basis": (BSpline(100_000),)})


class Transposed(Waves):
    def __call__(self, x):
        return super().__call__(x).T


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Legendre(-1), "degree"),
        (lambda: Legendre(10**12), "degree must be at most"),
        (lambda: Legendre(3, (1, 1)), "low < high"),
        (lambda: Fourier(3, (0, np.inf)), "finite"),
        (lambda: Hermite(3, std=0), "std"),
        (lambda: BSpline(3), "size"),
        (lambda: BSpline(5, knots=(2,)), "knots"),
        (lambda: Mapped(Fourier(2), (0, 1), (0, 1)), "periodic"),
        (lambda: Mapped(Legendre(2), (0, 1), (0, 0.5)), "levels"),
        (lambda: Mapped.from_samples(Legendre(2), [1, 1]), "two different"),
        (lambda: as_basis("legendre"), "basis must be"),
        (lambda: as_basis(Transposed()), "returned shape"),
        (lambda: bases_for(BASES[:2], "abc"), "2 entries for 3"),
        (lambda: as_domains([(0, 1), (1, 0)], "ab"), "variable 'b'"),
        (lambda: Legendre(2).project(np.sum), "returned shape"),
        (lambda: Legendre(2).project(lambda x: np.where(x > 0, np.nan, x)), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
