"""Pictures, which need the ``plot`` extra. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.errors import require
from treenet.functions import Density, TreeFunction
from treenet.functions.batches import as_variables
from treenet.functions.ranges import usual_range
from treenet.functions.sensitivity import SobolIndices
from treenet.inputs import Array, as_count, as_floats, as_rows, require_finite
from treenet.network import Edge, Tree, TreeTensor

__all__ = [
    "plot_bipartition",
    "plot_marginal",
    "plot_partial_dependence",
    "plot_predictions",
    "plot_singular_values",
    "plot_sobol",
    "plot_tree",
]

_MOST_LABELS = 40  # past this many variables, text would overlap
_MOST_SAMPLES = 200_000
_CURVE_POINTS = 150


def _matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot", "Plotting")


def _axes(ax: Any) -> Any:
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _tensor_of(model: Any) -> TreeTensor | None:
    """The tensor of a function, of a density, or of an operator's ``kernel`` or else its ``joint`` density."""
    for name in ("kernel", "joint"):
        if isinstance(tensor := getattr(getattr(model, name, None), "tensor", None), TreeTensor):
            return tensor
    tensor = getattr(model, "tensor", model)
    return tensor if isinstance(tensor, TreeTensor) else None


def _plain(text: Any) -> str:
    """Text that matplotlib shows as it is, and never reads as mathematics."""
    return str(text).replace("$", r"\$")


def _title(variable: Hashable) -> str:
    return _plain(variable if isinstance(variable, str) else f"variable {variable}")


def _one_or_two(variables: Any, tree: Tree) -> list[Hashable]:
    names = as_variables(variables, tree.variables)
    if len(names) not in (1, 2):
        raise ValueError(f"variables has {len(names)} entries; a picture shows one variable or two")
    return names


def _on_mesh(function: Callable[[Array], Array], order: list[int], grids: Sequence[Array]) -> Array:
    """The values on the mesh of ``grids``, which run over the function's columns ``order``."""
    points = np.stack(np.meshgrid(*grids), axis=-1)
    return function(points.reshape(-1, len(grids))[:, np.argsort(order)]).reshape(points.shape[:-1])


def _depths(tree: Tree) -> Array:
    depths = np.zeros(len(tree.nodes), dtype=int)
    for edge in reversed(tree.edges):
        depths[edge.index] = depths[edge.parent.index] + 1
    return depths


def _layout(tree: Tree) -> Array:
    """Leaves side by side and parents above them; a chain lies on its side."""
    x, leaves = np.zeros(len(tree.nodes)), 0
    for node in tree.nodes:
        x[node.index] = np.mean([x[child.index] for child in node.children]) if node.children else leaves
        leaves += node.is_leaf
    return np.c_[x, -_depths(tree)] if leaves > 1 else np.c_[-_depths(tree), x]


def plot_tree(model: Any, ax: Any = None) -> Any:
    """Draw a `Tree`, or the tree of a tensor, function or density with the rank on each edge.

    On a large tree the variables are not named, and the ranks are shown by colour.
    """
    tensor = _tensor_of(model)
    tree = model if tensor is None else tensor.tree
    if not isinstance(tree, Tree):
        raise TypeError(f"model must be a Tree, or a tensor, function or density on one, not {type(model).__name__}")
    ax, places, small = _axes(ax), _layout(tree), len(tree.variables) <= _MOST_LABELS
    segments = np.stack([places[:-1], places[list(tree.parents[:-1])]], axis=1)
    lines = _matplotlib("collections").LineCollection(segments, colors="0.6" if small or tensor is None else None)
    ax.add_collection(lines)
    if tensor is not None and tree.edges:
        ranks = np.array(list(tensor.ranks.values()))
        lines.set_linewidth(0.7 + 2.3 * ranks / ranks.max())
        if small:
            for middle, rank in zip(segments.mean(axis=1), ranks, strict=True):
                _label(ax, middle, str(rank), color="C3", box={"fc": "white", "ec": "none", "pad": 0.5})
        else:
            lines.set_array(ranks)
            ticks = _matplotlib("ticker").MaxNLocator(integer=True)
            ax.figure.colorbar(lines, ax=ax, label="rank", ticks=ticks, shrink=0.8)
    ax.scatter(*places.T, s=16 if small else 3, color="0.3", zorder=2)
    for node, place in zip(tree.nodes, places, strict=True):
        if small and node.variables:
            box = {"boxstyle": "round,pad=0.2", "fc": "aliceblue", "ec": "C0"}
            _label(ax, place, ", ".join(map(str, node.variables)), color="black", box=box)
    ax.margins(0.06)
    ax.set_axis_off()
    return ax


def _label(ax: Any, place: Array, text: str, color: str, box: dict[str, Any]) -> None:
    ax.text(*place, text, color=color, bbox=box, ha="center", va="center", fontsize=8, parse_math=False)


def plot_singular_values(model: Any, ax: Any = None, *, edges: Edge | Iterable[Any] | None = None) -> Any:
    """One line for each edge of a tensor, function or density: its singular values over the norm.

    The colour is the number of variables on the smaller side of the edge.
    """
    tensor = _tensor_of(model)
    if tensor is None:
        raise TypeError(f"model must be a tensor, a function or a density, not {type(model).__name__}")
    spectra = tensor.spectra(relative=True)
    pairs = {pair: edge for edge in spectra for pair in (tuple(edge), tuple(edge)[::-1])}  # as tree.graph gives them
    given = spectra if edges is None else [edges] if isinstance(edges, Edge) else edges
    chosen: list[Any] = [pairs.get(edge, edge) if isinstance(edge, tuple) else edge for edge in given]
    for edge in chosen:
        if edge not in spectra:
            raise ValueError(f"edges has {edge!r}, which is not among the model's tree.edges")
    ax, d = _axes(ax), len(tensor.sizes)
    sides = [min(len(edge.inner_columns), d - len(edge.inner_columns)) for edge in chosen]
    colours = _matplotlib("cm").ScalarMappable(_matplotlib("colors").Normalize(1, max([2, *sides])), "viridis")
    for edge, side in zip(chosen, sides, strict=True):
        values, label = spectra[edge][spectra[edge] > 0], _plain(repr(edge))
        ax.plot(np.arange(1, len(values) + 1), values, ".-", color=colours.to_rgba(side), lw=0.8, label=label)
    ax.set(yscale="log", xlabel="index", ylabel="singular value / norm")
    integers = _matplotlib("ticker").MaxNLocator
    ax.xaxis.set_major_locator(integers(integer=True))
    ax.figure.colorbar(colours, ax=ax, label="variables on the smaller side", ticks=integers(integer=True))
    return ax


def plot_marginal(density: Density, variables: Any, samples: Any = None, ax: Any = None, *, bins: int = 50) -> Any:
    """The marginal density of one variable or of a list of two, over a histogram of the ``(n, d)`` samples.

    One variable gives a curve, and two give contours. The view leaves out the outermost 0.2% on each side.
    """
    if not isinstance(density, Density):
        raise TypeError(f"density must be a Density, such as fit_density gives, not {type(density).__name__}")
    tree, bins = density.tree, as_count(bins, "bins")
    names = _one_or_two(variables, tree)
    marginal = density.marginal(names)
    order = [marginal.tree.column(name) for name in names]
    data = None if samples is None else _sample_columns(samples, tree, names)
    typical = marginal.sample(5000, seed=0)[:, order] if data is None else data
    cells, grids = zip(*(_view(marginal.bases[j], typical[:, k], bins) for k, j in enumerate(order)), strict=True)
    values = _on_mesh(marginal.pdf, order, grids)
    ax, discrete = _axes(ax), marginal.bases[0].measure.discrete
    titles = [_title(name) for name in names]
    if len(names) == 1:
        if data is not None:
            # Dividing by all the samples, not those in view, keeps the histogram on the density's scale.
            heights = np.histogram(data, cells[0])[0] / (len(data) * np.diff(cells[0]))
            ax.stairs(heights, cells[0], fill=True, color="0.8", label="samples")
        ax.plot(grids[0], values, "o" if discrete else "-", label="model")
        ax.set(xlabel=titles[0], ylabel="probability" if discrete else "density", ylim=(0, None))
        ax.legend(frameon=False)
    else:
        if data is not None:
            ax.hist2d(*data.T, bins=cells, cmap="Greys")
        ax.contour(*grids, values, levels=6, cmap="plasma", linewidths=1)
        ax.set(xlabel=titles[0], ylabel=titles[1])
    return ax


def _sample_columns(samples: Any, tree: Tree, names: list[Hashable]) -> Array:
    rows = as_rows(samples, tree.variables, "samples")[0]
    if not len(rows):
        raise ValueError("samples has no rows; leave it out to draw the density alone")
    data = as_floats(rows[:, [tree.column(name) for name in names]], "samples")
    require_finite(data, "samples", names)
    return data[:: -(-len(data) // _MOST_SAMPLES)]


def _view(basis: FullBasis, values: Array, bins: int) -> tuple[Array, Array]:
    """The edges of a histogram's cells, and the points at which to draw the density."""
    if basis.measure.discrete:
        levels = np.arange(basis.domain[1] + 1)
        return np.append(levels, levels[-1] + 1) - 0.5, levels
    low, high = np.quantile(values, [0.002, 0.998])
    low, high = (low, high) if low < high else (low - 0.5, high + 0.5)
    return np.linspace(low, high, bins + 1), np.linspace(low, high, _CURVE_POINTS)


def plot_bipartition(tree: Tree, ax: Any = None, *, edge: Edge | None = None, depth: int = 3) -> Any:
    """Colour the sites of a `Tree.grid` by the two sides of ``edge``, or else by its subtrees ``depth`` levels down.

    The layers of a three-dimensional grid are drawn side by side.
    """
    tree = getattr(tree, "tree", tree)
    if not isinstance(tree, Tree) or tree.positions is None:
        raise ValueError(f"tree must have lattice positions, as Tree.grid(shape) has; {tree!r} has none")
    if edge is not None and edge not in tree.edges:
        raise ValueError(f"edge {edge!r} is not among tree.edges")
    depth, depths = as_count(depth, "depth", 0), _depths(tree)
    blocks = [node for node in tree.nodes if depths[node.index] == depth or depths[node.index] < depth * node.is_leaf]
    colours = np.zeros(len(tree.variables))
    for colour, node in enumerate(blocks if edge is None else [edge.child], 1):
        colours[tree.columns_below(node)] = colour
    *layers, rows, columns = [0, *(np.unique(axis, return_inverse=True)[1] for axis in tree.positions.T)]
    if len(layers) > 1:
        columns = columns + (np.max(columns) + 2) * np.unique(layers[1:], axis=1, return_inverse=True)[1].ravel()
    image = np.full((np.max(rows) + 1, np.max(columns) + 1), np.nan)
    image[rows, columns] = colours % 20
    ax = _axes(ax)
    ax.pcolormesh(image, cmap="tab20", vmin=-0.5, vmax=19.5, edgecolors="white", linewidth=0.3)
    ax.set(aspect="equal", ylim=(len(image), 0), xticks=[], yticks=[], frame_on=False)
    return ax


def plot_sobol(model: TreeFunction | SobolIndices, ax: Any = None, *, top: int = 20) -> Any:
    """Bars for the first-order and total Sobol indices of the ``top`` variables of a function, the largest first."""
    indices = model.sobol() if isinstance(model, TreeFunction) else model
    if not isinstance(indices, SobolIndices):
        raise TypeError(f"model must be a TreeFunction or the result of its sobol(), not {type(model).__name__}")
    order = np.argsort(-indices.total, kind="stable")[: as_count(top, "top")]
    ax, places = _axes(ax), np.arange(len(order))
    ax.barh(places, indices.total[order], height=0.8, color="lightsteelblue", label="total, with interactions")
    ax.barh(places, indices.first[order], height=0.5, color="C0", label="first order, alone")
    ax.set_yticks(places, [_title(indices.variables[j]) for j in order])
    ax.set(xlabel="share of the variance", ylim=(len(order) - 0.4, -0.6))
    ax.legend(frameon=False)
    return ax


def plot_partial_dependence(function: TreeFunction, variables: Any, ax: Any = None) -> Any:
    """A function's mean over its other variables: a curve for one variable, and colours for a list of two."""
    if not isinstance(function, TreeFunction):
        raise TypeError(f"function must be a TreeFunction, not {type(function).__name__}")
    names = _one_or_two(variables, function.tree)
    part = function.partial_dependence(names)
    order = [part.tree.column(name) for name in names]
    bases = [part.bases[j] for j in order]
    grids = [_line_through(basis) for basis in bases]
    values = as_floats(_on_mesh(part, order, grids), "the function's values")
    ax, label = _axes(ax), "mean over the other variables"
    if len(names) == 1:
        ax.plot(grids[0], values, "o" if bases[0].measure.discrete else "-")
        ax.set(xlabel=_title(names[0]), ylabel=label)
    else:
        ax.figure.colorbar(ax.pcolormesh(*grids, values, shading="nearest"), ax=ax, label=label)
        ax.set(xlabel=_title(names[0]), ylabel=_title(names[1]))
    for axis, name, basis in zip((ax.xaxis, ax.yaxis), names, bases, strict=False):
        if 0 < len(labels := getattr(function, "categories", {}).get(name, ())) <= _MOST_LABELS:
            axis.set_ticks(range(len(labels)), [_plain(label) for label in labels])
        elif basis.measure.discrete:
            axis.set_major_locator(_matplotlib("ticker").MaxNLocator(integer=True))
    return ax


def _line_through(basis: FullBasis) -> Array:
    low, high = usual_range(basis)
    return np.arange(low, high + 1) if basis.measure.discrete else np.linspace(low, high, _CURVE_POINTS)


def plot_predictions(model: Any, x: Any, y: Any, ax: Any = None) -> Any:
    """A function's or a regressor's predictions at the rows of ``x``, against the held-out values ``y``."""
    predict = getattr(model, "predict", model)
    if not callable(predict):
        raise TypeError(f"model must be callable, as a TreeFunction is, or have predict; not {type(model).__name__}")
    true, predicted = as_floats(y, "y").ravel(), as_floats(predict(x), "the predictions").ravel()
    if len(true) != len(predicted) or not len(true):
        raise ValueError(f"x gives {len(predicted)} predictions and y has {len(true)} values; give one for each row")
    require_finite(true[:, None], "y")
    squared_error = np.mean((predicted - true) ** 2)
    summary = f"rms error {np.sqrt(squared_error):.3g}"
    if true.var():
        summary += f"\nR² {1 - squared_error / true.var():.4f}"
    ax, step = _axes(ax), -(-len(true) // _MOST_SAMPLES)
    ax.plot(true[::step], predicted[::step], ".", markersize=3, alpha=0.5)
    ax.axline((true[0], true[0]), slope=1, color="0.3", linewidth=0.8)
    ax.text(0.04, 0.96, summary, transform=ax.transAxes, va="top")
    ax.set(xlabel="held-out value", ylabel="prediction")
    return ax
