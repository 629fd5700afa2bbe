"""The tree of a joint density of start and end points."""

from __future__ import annotations

import numpy as np

from treenet.network import Node, Tree


def interlace(sites: Tree) -> Tree:
    """The site tree with each variable ``v`` replaced by the pair ``("x", v)``, ``("y", v)``.

    The columns are all the x's and then all the y's. Each pair has a node with two leaves. A leaf of ``sites`` that
    holds one variable becomes that node; elsewhere the pairs hang off the site's node, before its own children.
    """
    if not isinstance(sites, Tree):
        raise TypeError(f"sites must be a Tree, such as Tree.balanced(d), not {sites!r}")
    d = len(sites.variables)
    variables = [(side, variable) for side in "xy" for variable in sites.variables]
    hanging = [(column, node) for node in sites.nodes if not _is_lone_site(node) for column in node.columns]
    first_site = 2 * d + len(hanging)  # the numbering is: leaves, hanging pairs, the site tree's own nodes

    pairs = {node.columns[0]: first_site + node.index for node in sites.nodes if _is_lone_site(node)}
    pairs.update((column, 2 * d + i) for i, (column, _) in enumerate(hanging))
    parents: list[int | None] = [pairs[column % d] for column in range(2 * d)]
    parents += [first_site + node.index for _, node in hanging]
    parents += [None if node.parent is None else first_site + node.parent.index for node in sites.nodes]
    held = [[variable] for variable in variables] + [[] for _ in range(len(parents) - 2 * d)]
    positions = None if sites.positions is None else np.vstack([sites.positions, sites.positions])
    return Tree(parents, held, variables=variables, positions=positions)


def _is_lone_site(node: Node) -> bool:
    """Whether ``node`` is a leaf with one variable, which `interlace` turns into that variable's pair node."""
    return not node.children and len(node.variables) == 1
