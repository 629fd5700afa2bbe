import numpy as np
import pytest
from random_trees import random_tensor, random_tree

import treenet as tn
from treenet.errors import AccuracyWarning, DomainError


@pytest.mark.parametrize("seed", range(10))
def test_discrete_tensors_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    tensor = random_tensor(rng, random_tree(rng, list(range(1 + seed % 8))), 4)
    f, array = tn.TreeFunction(tensor, tn.Discrete(4)), tensor.to_dense()
    assert (f.minimize()[1], f.maximize()[1]) == pytest.approx((array.min(), array.max()))


@pytest.mark.parametrize("seed", range(3))
def test_mixed_variables_against_a_fine_grid(seed):
    bases = [tn.Fourier(3), tn.Discrete(3), tn.BSpline(9, (2, 5))]
    f = tn.TreeFunction(tn.TreeTensor.random(tn.Tree.balanced(3), [7, 3, 9], 3, seed), bases)
    grid = np.stack(np.meshgrid(np.linspace(-np.pi, np.pi, 200), range(3), np.linspace(2, 5, 200)), -1).reshape(-1, 3)
    point, value = f.minimize()
    assert value == f(point) <= f(grid).min()
    assert abs(point[0]) <= np.pi


def test_a_frustrated_chain_against_dynamic_programming():
    rng = np.random.default_rng(0)
    tables = rng.standard_normal((29, 3, 3))

    def energy(x):
        return tables[np.arange(29), x[:, :-1].astype(int), x[:, 1:].astype(int)].sum(axis=1)

    least = np.zeros(3)
    for table in tables:
        least = (least[:, None] + table).min(axis=0)
    f = tn.interpolate(energy, tn.Tree.balanced(30), tn.Discrete(3), rtol=1e-10)
    assert f.minimize()[1] == pytest.approx(least.min())


def test_a_peak_beside_the_seam_of_a_period():
    f = tn.Separable(lambda x: 2 + np.cos(x - 3.14)).project(tn.Tree.chain(4), tn.Fourier(1))
    point, value = f.maximize()
    assert point == pytest.approx(np.full(4, 3.14), abs=1e-6)
    assert value == pytest.approx(81)


def test_unbounded_variables():
    f = tn.Additive(lambda x: (x - 1) ** 2).project(tn.Tree.chain(2), tn.Hermite(2))
    assert f.minimize()[0] == pytest.approx([1, 1], abs=1e-6)
    with pytest.warns(AccuracyWarning, match="no extreme value"):
        f.maximize()
    assert f.maximize(domain=(-2, 9))[0].tolist() == [9, 9]
    assert f.minimize(domain={1: (5, 6)})[0] == pytest.approx([1, 5], abs=1e-6)


def test_a_map_fitted_to_data_is_searched_near_the_data():
    data = np.random.default_rng(0).standard_normal(3000)
    basis = tn.Mapped.from_samples(tn.Legendre(1), data)
    f = tn.TreeFunction(tn.TreeTensor.product(tn.Tree.chain(1), [[0, 1]]), basis)
    assert abs(f.maximize()[0][0] - data.max()) < 1 < basis.domain[1] - data.max() - 10


def test_bad_input():
    f = tn.TreeFunction(tn.TreeTensor.random(tn.Tree.chain(2), 3, 2), tn.Legendre(2))
    with pytest.raises(DomainError, match="no part of its domain"):
        f.minimize(domain=(0, 2))
    with pytest.raises(TypeError, match="complex"):
        (f * 1j).minimize()
