"""The SDE classes: drifts against their potentials, declared symmetries against the drifts, and bad arguments."""

import pickle

import numpy as np
import pytest

import treenet as tn
from treenet.markov import SDE, GinzburgLandau, Langevin, OrnsteinUhlenbeck, Symmetry

SHAPES = [(1,), (2,), (7,), (3, 3), (2, 5), (1, 4), (3, 2, 3)]
CHAIN = 3 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)


def potential(x, shape, lam, periodic):
    field, energy = x.reshape(shape), np.sum((1 - x**2) ** 2) / (4 * lam)
    for axis, m in enumerate(shape):
        ends = {"append": field.take([0], axis)} if periodic else {"prepend": 0, "append": 0}
        energy += lam / 2 * np.sum((np.diff(field, axis=axis, **ends) * (m + 1)) ** 2)
    return energy


def group_order(sde):
    start = tuple(np.arange(1.0, sde.dim + 1))
    orbit, frontier = {start}, {start}
    while frontier:
        frontier = {tuple(g(x)) for x in frontier for g in sde.symmetries} - orbit
        orbit |= frontier
    return len(orbit)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_lattice_drift_descends_the_potential_and_respects_its_symmetries(shape, periodic):
    sde = GinzburgLandau(shape, 0.3, 2.0, periodic=periodic)
    x = np.random.default_rng(0).normal(size=sde.dim)
    gradient = [potential(x + 1e-20j * e, shape, 0.3, periodic).imag / 1e-20 for e in np.eye(sde.dim)]
    np.testing.assert_allclose(-sde.drift(x[None], 0.0)[0], gradient, atol=1e-11)
    for g in sde.symmetries:
        np.testing.assert_allclose(sde.drift(g(x), 0.0), g(sde.drift(x, 0.0)), atol=1e-11)
    assert (sde.shape, sde.periodic, sde.diffusion, sde.time_dependent) == (shape, periodic, 1.0, False)


@pytest.mark.parametrize(
    ("sde", "order"),
    [
        (GinzburgLandau(5, 1, 1), 4),
        (GinzburgLandau((5,), 1, 1, periodic=True), 20),
        (GinzburgLandau((3, 4), 1, 1), 8),
        (GinzburgLandau((3, 3), 1, 1), 16),
        (GinzburgLandau((3, 3), 1, 1, periodic=True), 144),
        (GinzburgLandau((2, 2, 2), 1, 1), 96),
        (OrnsteinUhlenbeck(CHAIN, 1.0), 4),
        (OrnsteinUhlenbeck(CHAIN, [1, 2, 3, 4]), 2),
        (OrnsteinUhlenbeck(CHAIN, np.tri(4)), 2),
        (OrnsteinUhlenbeck(np.triu(CHAIN), 1.0), 2),
        (OrnsteinUhlenbeck(np.roll(np.eye(4), 1, 0), 1.0), 8),
    ],
    ids=repr,
)
def test_the_generators_give_the_whole_group(sde, order):
    assert group_order(sde) == order


def test_a_symmetry_permutes_and_then_flips():
    g = Symmetry([2, 0, 1], [1, -1, 1])
    assert g([[10, 20, 30]]).tolist() == [[30, -10, 20]]
    assert [a.tolist() for a in Symmetry(signs=-1).arrays(2)] == [[0, 1], [-1, -1]]
    assert len({Symmetry(signs=-1), Symmetry([0, 1], [-1, -1]), g}) == 2
    assert repr(g) == "Symmetry(permutation=[2, 0, 1], signs=[1, -1, 1])"


def test_models_are_immutable_and_keep_no_array_of_the_caller():
    matrix, sigma = CHAIN.copy(), np.ones(4)
    sde = OrnsteinUhlenbeck(matrix, sigma)
    matrix[:], sigma[:] = 0, 0
    assert np.array_equal(sde.A, CHAIN) and np.all(sde.sigma == 1)
    with pytest.raises(AttributeError):
        sde.dim = 5
    with pytest.raises(ValueError, match="read-only"):
        sde.A[0, 0] = 1


@pytest.mark.parametrize(
    "sde", [GinzburgLandau((2, 2), 0.3, 2.0, periodic=True), OrnsteinUhlenbeck(np.triu(CHAIN), np.tri(4, 2))], ids=repr
)
def test_built_in_models_survive_saving_and_pickling(sde, tmp_path):
    tn.save(sde, tmp_path / "sde.npz")
    x = np.random.default_rng(0).normal(size=(3, 4))
    for copy in (tn.load(tmp_path / "sde.npz"), pickle.loads(pickle.dumps(sde))):
        assert np.array_equal(copy.drift(x, 0.0), sde.drift(x, 0.0))
        assert np.array_equal(copy.diffusion, sde.diffusion)
        assert copy.symmetries == sde.symmetries


@pytest.mark.parametrize("symmetry", [Symmetry(signs=-1), Symmetry([1, 0], [1, -1])], ids=repr)
def test_symmetries_survive_saving(symmetry, tmp_path):
    tn.save(symmetry, tmp_path / "symmetry.npz")
    assert np.array_equal(tn.load(tmp_path / "symmetry.npz")([1, 2]), symmetry([1, 2]))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: SDE(1.0, 1.0, 2), TypeError, "drift must be a callable"),
        (lambda: SDE(np.add, [1, 2, 3], 2), ValueError, r"diffusion has shape \(3,\)"),
        (lambda: SDE(np.add, np.ones((3, 2)), 2), ValueError, r"diffusion has shape \(3, 2\)"),
        (lambda: SDE(np.add, np.nan, 2), ValueError, "diffusion must be finite"),
        (lambda: SDE(np.add, None, 2), ValueError, "diffusion must be finite, not None"),
        (lambda: SDE(np.add, 1.0, 0), ValueError, "dim"),
        (lambda: SDE(np.add, 1.0, 2, "yes"), TypeError, "time_dependent"),
        (lambda: SDE(np.add, 1.0, 5, shape=(2, 3)), ValueError, "6 sites but dim is 5"),
        (lambda: SDE(np.add, 1.0, 3, symmetries=[Symmetry([1, 0])]), ValueError, "2 coordinates, not 3"),
        (lambda: SDE(np.add, 1.0, 3, symmetries=[np.negative]), TypeError, "Symmetry objects"),
        (lambda: Langevin(np.sin, -1.0, 2), ValueError, "beta"),
        (lambda: Langevin(None, 1.0, 2), TypeError, "grad_potential"),
        (lambda: OrnsteinUhlenbeck(np.ones((2, 3)), 1.0), ValueError, "square"),
        (lambda: OrnsteinUhlenbeck([[np.inf]], 1.0), ValueError, "A has inf"),
        (lambda: OrnsteinUhlenbeck(CHAIN, [1, 2]), ValueError, "sigma has shape"),
        (lambda: GinzburgLandau((), 1, 1), ValueError, "shape is empty"),
        (lambda: GinzburgLandau((4, 0), 1, 1), ValueError, "shape"),
        (lambda: GinzburgLandau((2, 2, 2, 2), 1, 1), ValueError, "4 axes"),
        (lambda: GinzburgLandau((4,), 0, 1), ValueError, "lam"),
        (lambda: GinzburgLandau((4,), 1, 1, periodic="no"), TypeError, "periodic"),
        (lambda: Symmetry([0, 0, 1]), ValueError, "permutation"),
        (lambda: Symmetry(signs=[1, 0]), ValueError, "signs"),
        (lambda: Symmetry([1, 0], [1, 1, 1]), ValueError, "3 entries"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
