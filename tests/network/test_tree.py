import pickle

import networkx as nx
import numpy as np
import pytest
from random_trees import random_tree

from treenet.network import Tree


def splits(tree):
    return {frozenset(edge.split) for edge in tree.edges if all(edge.split)}


@pytest.mark.parametrize("seed", range(25))
def test_structure_agrees_with_networkx(seed):
    tree = random_tree(np.random.default_rng(seed), list("qwertyuiop"))
    assert nx.is_tree(tree.graph)
    assert nx.is_frozen(tree.graph)
    assert tree.nodes == tuple(nx.dfs_postorder_nodes(tree.graph, tree.root))
    for node in tree.nodes:
        assert node.degree == tree.graph.degree[node] == len(node.edges)
        assert all(tree.node_of(v) is node for v in node.variables)
        assert node.columns == tuple(tree.variables.index(v) for v in node.variables)
    for edge in tree.edges:
        cut = nx.Graph(tree.graph)
        cut.remove_edge(*edge)
        sides = [{v for node in nx.node_connected_component(cut, end) for v in node.variables} for end in edge]
        assert list(edge.split) == sides
        assert {tree.variables[column] for column in edge.inner_columns} == sides[0]
    for copy in (pickle.loads(pickle.dumps(tree)), Tree.from_networkx(tree.graph)):
        assert (copy, hash(copy), set(copy.edges)) == (tree, hash(tree), set(tree.edges))
    binary = tree.binarize()
    assert binary.variables == tree.variables
    assert splits(tree) <= splits(binary)
    assert max(len(node.variables) + node.degree for node in binary.nodes) <= 3


def test_builders():
    assert Tree.balanced(5) == Tree.from_nested((((0, 1), 2), (3, 4)))
    assert Tree.grid((2, 4)) == Tree.from_nested((((0, 1), (4, 5)), ((2, 3), (6, 7))))
    assert Tree.grid((3, 5, 2)).positions[17].tolist() == [1, 3, 1]
    assert Tree.grid(7) == Tree.balanced(7)
    assert Tree.chain(6) == Tree.from_networkx(nx.path_graph(6)) != Tree.balanced(6)
    assert Tree.chain(1) == Tree.balanced(1) == Tree.from_nested([0]) == Tree.grid((1, 1))
    assert Tree.chain([2, 0, 1]).variables == (0, 1, 2)
    assert [node.variables for node in Tree.chain([2, 0, 1]).nodes] == [(2,), (0,), (1,)]
    assert Tree.from_nested(("z", ("b", 3))).variables == ("z", "b", 3)


def test_from_networkx():
    graph = nx.DiGraph([("hub", (0, 1)), ("hub", "b"), ("hub", 7), (7, "bare")])
    tree = Tree.from_networkx(graph, {7: ["t"], "hub": ["p", "q"], "b": "name", (0, 1): [(2, 3)]}, root="hub")
    assert tree.variables == ("t", "p", "q", "name", (2, 3))
    assert (tree.root.label, tree.root.variables, tree.root.degree) == ("hub", ("p", "q"), 3)
    assert [node.label for node in Tree.from_state(tree.to_state()).nodes] == [(0, 1), "b", "bare", 7, "hub"]
    assert Tree.from_networkx(nx.balanced_tree(3, 2)).root.label == 0
    assert Tree.from_networkx(nx.empty_graph(1), {0: range(3)}).root.variables == (0, 1, 2)


def test_deep_trees_do_not_recurse():
    nested = 0
    for j in range(1, 5000):
        nested = (nested, j)
    tree = Tree.from_nested(nested)
    assert pickle.loads(pickle.dumps(tree.edges[-2])) == tree.edges[-2]
    assert Tree.from_networkx(nx.path_graph(5000)) == Tree.chain(5000)
    assert len(repr(tree) + repr(tree.root) + repr(tree.edges[-2])) < 300


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Tree.from_networkx(nx.cycle_graph(4)), ValueError, "cycle through"),
        (lambda: Tree.from_networkx(nx.Graph([(0, 1), (1, 1)])), ValueError, "cycle through"),
        (lambda: Tree.from_networkx(nx.Graph([(0, 1), (2, 3)])), ValueError, "2 components"),
        (lambda: Tree.from_networkx(nx.Graph()), ValueError, "no nodes"),
        (lambda: Tree.from_networkx([(0, 1)]), TypeError, "networkx graph"),
        (lambda: Tree.from_networkx(nx.path_graph(2), {0: ["a"], 1: ["a"]}), ValueError, "'a' is repeated"),
        (lambda: Tree.from_networkx(nx.path_graph(2), {5: ["a"]}), ValueError, "node 5"),
        (lambda: Tree.from_networkx(nx.path_graph(2), {}), ValueError, "no node holds"),
        (lambda: Tree.from_networkx(nx.path_graph(2), root=9), ValueError, "root 9"),
        (lambda: Tree.from_nested(((0, 1), (1, 2))), ValueError, "1 is repeated"),
        (lambda: Tree.from_nested((0, ())), ValueError, "empty group"),
        (lambda: Tree.balanced(0), ValueError, "at least 1"),
        (lambda: Tree.chain([[0], [1]]), TypeError, "hashable"),
        (lambda: Tree.grid((4, 0)), ValueError, "shape"),
        (lambda: Tree([None, 2, 1], [[0], [1], [2]]), ValueError, "cycle"),
        (lambda: Tree([None, None], [[0], [1]]), ValueError, "2 roots"),
        (lambda: Tree([None], [[0]], variables=[0, 1]), ValueError, "1 is missing"),
        (lambda: Tree.from_state({**Tree.chain(2).to_state(), "columns": np.array([0, 5])}), ValueError, "once"),
        (lambda: setattr(Tree.chain(2), "nodes", ()), AttributeError, "immutable"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
