import pickle

import numpy as np
import pytest
from random_trees import random_tensor, random_tree

import treenet as tn
from treenet.errors import AccuracyWarning

BASES = [
    tn.Legendre(3, (0, 2)),
    tn.BSpline(5),
    tn.Discrete(3),
    tn.Hermite(2, mean=1, std=2),
    tn.Mapped(tn.BSpline(4), (0, 1, 5), (0, 0.6, 1)),
    tn.Fourier(1),
]


@pytest.mark.parametrize("seed", range(12))
def test_against_quadrature_on_the_whole_grid(seed):
    rng = np.random.default_rng(seed)
    bases = [BASES[i] for i in rng.permutation(6)[: 1 + seed % 5]]
    tree, d = random_tree(rng, list("uebdc"[: len(bases)])), len(bases)
    f = tn.TreeFunction(random_tensor(rng, tree, [b.size for b in bases], complex if seed > 9 else float), bases)
    nodes, weights = zip(*(basis.quadrature() for basis in bases), strict=True)
    mesh = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    values = f(mesh.reshape(-1, d)).reshape(mesh.shape[:-1])

    def given(kept, array=values):
        for j in set(range(d)) - set(kept):
            array = np.average(array, j, weights[j], keepdims=True)
        return array

    def explained(kept):
        return given([], np.abs(given(kept) - given([])) ** 2 + np.zeros(values.shape)).item()

    whole, indices, group = explained(range(d)), pickle.loads(pickle.dumps(f.sobol())), list(range(0, d, 2))
    assert f.variance() == pytest.approx(whole, rel=1e-10)
    assert indices.first == pytest.approx([explained([j]) / whole for j in range(d)], abs=1e-10)
    assert indices.total == pytest.approx([1 - explained(set(range(d)) - {j}) / whole for j in range(d)], abs=1e-10)
    assert indices.closed([tree.variables[j] for j in group]) == pytest.approx(explained(group) / whole, abs=1e-10)
    assert f.partial_dependence(tree.variables[0])(nodes[0]) == pytest.approx(given([0]).ravel(), abs=1e-9)


@pytest.mark.parametrize("basis", [tn.Legendre(1), tn.BSpline(4)])
def test_a_large_mean_in_many_variables(basis):
    slopes = np.linspace(1, 2, 300)
    terms = tn.Additive({j: lambda x, a=a: a * x for j, a in enumerate(slopes)})
    f = terms.project(tn.Tree.balanced(300), basis) + 1e8
    assert f.variance() == pytest.approx(slopes @ slopes / 3, rel=1e-6)  # the coefficients hold the slopes to 1e-7
    assert f.sobol().total == pytest.approx(slopes**2 / (slopes @ slopes), rel=1e-6)
    assert "and 280 more" in repr(f.sobol())


def test_indices_outlive_a_variance_that_overflows():
    indices = tn.TreeFunction(tn.TreeTensor.product(tn.Tree.chain(400), [[30, 10]] * 400), tn.Legendre(1)).sobol()
    whole = (10 / 9) ** 400 - 1
    assert indices.first == pytest.approx(np.full(400, 1 / 9 / whole), rel=1e-9, abs=0)
    assert indices.total == pytest.approx(np.full(400, 0.1))
    assert indices.closed(range(390)) == pytest.approx(0.9**10)


def test_a_constant_has_no_shares():
    f = tn.TreeFunction(tn.TreeTensor.product(tn.Tree.chain(3), np.ones((3, 5))), tn.BSpline(5))
    with pytest.warns(AccuracyWarning, match="constant"):
        indices = f.sobol()
    assert (indices.total.tolist(), indices.closed([0, 1])) == ([0, 0, 0], 0)
    with pytest.raises(ValueError, match="not among the variables"):
        f.partial_dependence("x")
