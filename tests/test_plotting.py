import sys

import numpy as np
import pytest

import treenet as tn
from treenet.plotting import (
    plot_bipartition,
    plot_marginal,
    plot_partial_dependence,
    plot_predictions,
    plot_singular_values,
    plot_sobol,
    plot_tree,
)

figure = pytest.importorskip("matplotlib.figure")


@pytest.fixture
def ax():
    axes = figure.Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def tilted():
    """The density (1 + x1 / 2) / 8 on [-1, 1]^3."""
    vectors = [[1, 0], [1, 0.5 / np.sqrt(3)], [1, 0]]
    return tn.Density(tn.TreeTensor.product(tn.Tree.balanced(3), vectors), tn.Legendre(1))


def test_tree_shows_variables_and_ranks(ax):
    tree = tn.Tree.from_nested((("a", "b"), "$c_$"))
    tensor = tn.TreeTensor.random(tree, 2, dict(zip(tree.edges, [2, 3, 4, 5], strict=True)))
    assert plot_tree(tn.TreeFunction(tensor, tn.Legendre(1)), ax) is ax
    assert [text.get_text() for text in ax.texts] == ["2", "3", "4", "5", "a", "b", "$c_$"]


@pytest.mark.parametrize("d", [1, 1500])
def test_trees_of_any_size(ax, d):
    plot_tree(tn.TreeTensor.random(tn.Tree.chain(d), 2, 2), ax=ax)
    assert len(ax.collections[0].get_segments()) == d - 1


def test_singular_values(ax):
    assert plot_singular_values(tn.TreeTensor.from_dense(np.diag([3.0, 4.0]), tn.Tree.chain(2)), ax=ax) is ax
    assert ax.lines[0].get_ydata() == pytest.approx([0.8, 0.6])


def test_marginal_of_one_variable(ax):
    p = tilted()
    assert plot_marginal(p, 1, p.sample(40_000), ax=ax, bins=8) is ax
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx((1 + x / 2) / 2, abs=2e-3)
    heights, cells, _ = ax.patches[0].get_data()
    assert heights == pytest.approx((1 + (cells[1:] + cells[:-1]) / 4) / 2, abs=0.03)


def test_marginal_of_two_keeps_the_order_given(ax):
    plot_marginal(tilted(), [1, 0], ax=ax)
    contours = [path.vertices for path in ax.collections[-1].get_paths() if len(path.vertices)]
    assert len(contours) > 2
    assert all(np.ptp(line[:, 0]) < 0.01 < np.ptp(line[:, 1]) for line in contours)  # only x1 matters


@pytest.mark.parametrize(("shape", "drawn"), [((4, 6), (4, 6)), ((5,), (1, 5)), ((2, 3, 4), (3, 9))])
def test_bipartition(ax, shape, drawn):
    tree = tn.Tree.grid(shape)
    edge = tree.root.edges[0]
    assert plot_bipartition(tree, ax, edge=edge) is ax
    image = ax.collections[0].get_array()
    assert (image.shape, image.count(), image.sum()) == (drawn, np.prod(shape), len(edge.split[0]))
    assert len(np.unique(plot_bipartition(tree, ax, depth=2).collections[1].get_array().compressed())) == 4


def test_bad_input(monkeypatch):
    with pytest.raises(ValueError, match=r"Tree\.grid"):
        plot_bipartition(tn.Tree.chain(4))
    with pytest.raises(ValueError, match="one variable or two"):
        plot_marginal(tilted(), [0, 1, 2])
    with pytest.raises(TypeError, match="model must be"):
        plot_singular_values(tn.Tree.chain(4))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plot_tree(tn.Tree.chain(2))


def test_singular_values_take_one_edge_or_the_graph_s_pairs(ax):
    tensor = tn.TreeTensor.random(tn.Tree.balanced(4), 3, 2)
    edge = tensor.tree.edges[2]
    for edges in (edge, [(edge.parent, edge.child)]):
        line = plot_singular_values(tensor, ax, edges=edges).lines[-1]
        np.testing.assert_allclose(line.get_ydata(), tensor.singular_values(edge, relative=True))


def priced():
    """(1 + 2 a) (1 + b), where a and b have mean 0 and variance 1."""
    tensor = tn.TreeTensor.product(tn.Tree.chain(["b", "cost_$_per_$"]), [[1, 1], [1, 2]])
    return tn.TreeFunction(tensor, tn.Legendre(1))


def test_sobol_bars_are_sorted(ax):
    assert plot_sobol(priced(), ax) is ax
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(np.array([8, 5, 4, 1]) / 9)
    assert ax.get_yticklabels()[1].get_text() == "b"


def test_partial_dependence(ax):
    x, y = plot_partial_dependence(priced(), "cost_$_per_$", ax).lines[0].get_data()
    assert y == pytest.approx(1 + 2 * np.sqrt(3) * x)
    image = plot_partial_dependence(priced(), ["cost_$_per_$", "b"], ax).collections[0].get_array()
    assert image[0].tolist() == pytest.approx(y * (1 - np.sqrt(3)))


def test_predictions(ax):
    x = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    true, predicted = plot_predictions(priced(), x, priced()(x) + 0.25, ax).lines[0].get_data()
    assert true == pytest.approx(predicted + 0.25)
    assert "rms error 0.25" in ax.texts[0].get_text()
    with pytest.raises(ValueError, match="50 predictions and y has 3"):
        plot_predictions(priced(), x, [1, 2, 3], ax)


def test_names_are_not_read_as_mathematics(ax):
    density = tn.Density(tn.TreeTensor.product(priced().tree, [[1.0], [1.0]]), tn.Legendre(0))
    plot_marginal(density, "cost_$_per_$", ax=ax)
    assert not ax.xaxis.label._preprocess_math(ax.get_xlabel())[1]
    plot_singular_values(priced().tensor.rename({"b": "$_$"}), ax).legend()


def test_partial_dependence_names_categories(ax):
    kinds = np.resize(["oak", "elm"], 40)
    plot_partial_dependence(tn.fit_function({"kind": kinds}, 3.0 * (kinds == "oak")), "kind", ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["elm", "oak"]
    assert np.allclose(ax.lines[0].get_ydata(), [0, 3], atol=1e-6)
