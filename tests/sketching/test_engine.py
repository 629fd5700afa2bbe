import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from random_trees import assert_close, dense, random_tree

import treenet as tn
from treenet.sketching import Block, Samples, SketchSettings, clusters, sketch_density, sketch_moments
from treenet.sketching.moments import edge_moments
from treenet.sketching.sketches import plan_products

EXACT = SketchSettings(noise=0, threshold=0)


def known_density(tree, rng, degree=2):
    """A positive tree tensor of rank 3, and a weighted quadrature grid that has exactly its moments."""
    basis, d = tn.Legendre(degree), len(tree.variables)
    cores = []
    for core in tn.TreeTensor.random(tree, basis.size, 3, seed=rng).cores:
        core = 0.3 * core / np.linalg.norm(core)
        core[(0,) * core.ndim] = 1
        cores.append(core)
    tensor = tn.TreeTensor(tree, cores)
    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    points = np.array(list(itertools.product(nodes, repeat=d)))
    values = dense(tensor)
    for _ in range(d):
        values = np.tensordot(values, basis(nodes).T * weights / 2, (0, 0))
    assert values.min() > 0
    return dense(tensor) / values.sum(), basis, points, values.ravel()


@dataclass
class RandomWaves:
    def functions(self, edge, x):
        inner = np.isin(np.arange(x.shape[1]), edge.inner_columns)
        mixing = np.random.default_rng(edge.index).normal(size=(x.shape[1], 6))
        return np.cos(x[:, inner] @ mixing[inner] + 1), np.cos(x[:, ~inner] @ mixing[~inner] + 1)


@pytest.mark.parametrize("sketch", [tn.ClusterSketch(), tn.ProductSketch(), RandomWaves()])
@pytest.mark.parametrize("seed", range(8))
def test_exact_moments_recover_a_known_tensor_on_any_tree(sketch, seed):
    rng = np.random.default_rng(seed)
    tree = [tn.Tree.grid((2, 3)), tn.Tree.chain(5)][seed] if seed < 2 else random_tree(rng, list("abcde"[: seed - 1]))
    expected, basis, points, weights = known_density(tree, rng)
    fit = sketch_density(points, tree, basis, sketch=sketch, settings=EXACT, weights=weights)
    assert_close(fit.tensor, expected, 1e-7)


def chain_samples(n, d, rho=0.6, seed=0):
    x = np.random.default_rng(seed).standard_normal((n, d))
    for j in range(1, d):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    return x


def test_independent_columns_get_rank_one():
    x = np.random.default_rng(0).uniform(-1, 1, (5000, 12))
    fit = sketch_density(x, tn.Tree.balanced(12), tn.Legendre(6))
    assert np.mean(list(fit.report.ranks.values())) < 1.2
    noisy = sketch_density(x, tn.Tree.balanced(12), tn.Legendre(6), settings=SketchSettings(noise=0, max_rank=4))
    assert set(noisy.report.ranks.values()) == {4}


def test_the_threshold_zeroes_exactly_the_moments_under_that_many_standard_errors():
    x = np.random.default_rng(1).beta(2, 3, (400, 1))
    basis = tn.Legendre(12, (0, 1))
    values = basis(x[:, 0])
    means, errors = values.mean(axis=0), values.std(axis=0) / 20
    for factor in (0, 1, 3):
        fit = sketch_density(x, tn.Tree.chain(1), basis, settings=SketchSettings(threshold=factor))
        np.testing.assert_allclose(dense(fit.tensor), np.where(np.abs(means) >= factor * errors, means, 0), atol=1e-12)


def test_moments_of_chunks_add_up():
    x, tree, bases = np.tanh(chain_samples(300, 5)), tn.Tree.balanced(5), [tn.Legendre(3)] * 5
    moments = partial(edge_moments, plan_products(tn.ClusterSketch(), tree, bases, x), bases, np.float64)
    whole, parts = moments(Block(x, None, 0)), moments(Block(x[:70], None, 0)) + moments(Block(x[70:], None, 70))
    assert parts.count == 300
    for a, b in zip(whole.sums, parts.sums, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("tree", [tn.Tree.balanced(60), tn.Tree.grid((60,)), tn.Tree.chain(60)])
@pytest.mark.parametrize("offset", [0, 1e7])
def test_many_variables_in_single_precision_match_the_covariance(tree, offset):
    x = np.tanh(chain_samples(12_000, 60)) + offset
    fit = sketch_density(x, tree, tn.Legendre(4, (offset - 1, offset + 1)))
    assert np.abs(fit.cov() - np.cov(x.T)).max() < 0.03


@pytest.mark.parametrize("sketch", [tn.ClusterSketch(), tn.ProductSketch(size=100)])
def test_the_compiled_kernels_agree_with_numpy(sketch, monkeypatch):
    pytest.importorskip("numba")
    x, weights = np.tanh(chain_samples(2500, 49, 0.8)), np.random.default_rng(0).uniform(size=2500)
    bases = [tn.Legendre(5), tn.Legendre(3, (-2, 1)), tn.Fourier(2, (-1, 1.5))] * 16 + [tn.Legendre(0)]
    options = {"sketch": sketch, "settings": SketchSettings(threshold=0), "weights": weights}
    compiled = sketch_moments(x, tn.Tree.balanced(49), bases, **options)
    monkeypatch.setattr("treenet.sketching.features.load_kernels", lambda module: None)
    plain = sketch_moments(x, tn.Tree.balanced(49), bases, **options)
    np.testing.assert_allclose(compiled.density().cov(), plain.density().cov(), atol=1e-3)
    for ours, theirs in zip(compiled.moments.sums, plain.moments.sums, strict=True):
        assert np.linalg.norm(ours[1] - theirs[1]) < 0.02 * np.linalg.norm(theirs[1])


def test_variables_that_run_against_each_other_do_not_cancel():
    rng = np.random.default_rng(0)
    x = np.tanh(0.35 * rng.normal(size=(20_000, 1)) * rng.choice([-1, 1], 40) + rng.normal(size=(20_000, 40)))
    fit = sketch_density(x, tn.Tree.balanced(40), tn.Legendre(2), sketch=tn.ClusterSketch(size=16))
    far = np.s_[:20, 20:]
    assert np.linalg.norm((fit.cov() - np.cov(x.T))[far]) < 0.15 * np.linalg.norm(np.cov(x.T)[far])


def test_clusters_are_single_at_the_cut_and_no_wider_than_their_distance():
    tree = tn.Tree.grid((90,))
    lineup = clusters.Lineup(tree, np.zeros(90, int))
    for edge, across in clusters.distances_to_cut(lineup, clusters.lattice_distances(tree.positions)):
        inner = np.isin(np.arange(90), tree.edges[edge].inner_columns)
        gaps = np.abs(np.subtract.outer(np.arange(90), np.arange(90)))
        np.testing.assert_allclose(across, np.where(inner[:, None] != inner, gaps, 99).min(axis=1))
        outer = clusters.coarse_clusters(lineup, lineup.cover(lineup.spans[edge])[1], across, 20, 1)
        assert sorted(j for span in outer for j in range(*span)) == np.flatnonzero(~inner).tolist()
        assert all(stop - start <= across[start:stop].min() for start, stop in outer)


def test_the_report_counts_capped_edges_and_samples_outside():
    x, tree = chain_samples(8000, 3, 0.9), tn.Tree.chain(3)
    with pytest.warns(tn.AccuracyWarning, match="outside the domain"):
        moments = sketch_moments(x, tree, tn.Legendre(8, (-2, 2)))
    outside = int((np.abs(x) > 2).any(axis=1).sum())
    capped = moments.density(SketchSettings(max_rank=2)).report
    assert (capped.n_samples, capped.n_outside, capped.capped_edges) == (8000 - outside, outside, tree.edges)
    assert moments.density().report.capped_edges == ()
    with pytest.raises(ValueError, match="take the moments again"):
        moments.density(SketchSettings(max_rank=17))


def test_a_lower_rank_from_stored_moments_equals_a_fresh_fit():
    x, tree, basis = np.tanh(chain_samples(4000, 4, 0.8)), tn.Tree.balanced(4), tn.Legendre(4)
    lower = SketchSettings(max_rank=2)
    expected = dense(sketch_density(x, tree, basis, settings=lower).tensor)
    assert_close(sketch_moments(x, tree, basis).density(lower).tensor, expected, 1e-9)


class Transposed:
    def functions(self, edge, x):
        return x.T, x.T


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sketch": "cluster"}, TypeError, "functions method"),
        ({"sketch": Transposed()}, ValueError, "sketch.functions gave shapes"),
        ({"sketch": tn.ClusterSketch(kinds="ab")}, ValueError, "2 entries for 3"),
        ({"weights": np.ones(49)}, ValueError, "49 entries"),
        ({"weights": np.ones(51)}, ValueError, "51 entries"),
        ({"weights": -np.ones(50)}, ValueError, "row 0"),
        ({"executor": 2}, TypeError, "executor"),
        ({"bases": tn.Legendre(2, (5, 6))}, ValueError, "outside the domain"),
        ({"samples": Samples(np.zeros((9, 2)))}, ValueError, "not the tree's"),
    ],
)
def test_bad_input_is_named(options, error, message):
    arguments = {"samples": np.tanh(chain_samples(50, 3)), "tree": tn.Tree.chain(3), "bases": tn.Legendre(2)}
    with pytest.raises(error, match=message):
        sketch_density(**arguments | options)
