"""The density of draws from an operator."""

from __future__ import annotations

from typing import Any

import numpy as np

from treenet import defaults
from treenet.functions import Density
from treenet.inputs import Array
from treenet.network import Tree, TreeTensor, environments
from treenet.sketching import SketchSettings, sketch_density


def with_marginals(tensor: TreeTensor, marginals: list[Array]) -> TreeTensor:
    """The moments with each variable's marginal replaced. The covariances between variables stay as they are."""
    ones = [np.eye(1, size)[0] for size in tensor.sizes]
    found = environments(tensor, ones.__getitem__, range(len(ones))).values()
    sites = zip(tensor.tree.variables, marginals, found, ones, strict=True)
    return tensor.apply({v: np.eye(len(e)) + np.outer(new - old / old[0], e) for v, new, (old, _), e in sites})


def sketch(samples: Array, sites: Tree, bases: Any) -> Density:
    """The density of plentiful samples on the site tree."""
    return sketch_density(samples, sites, bases, settings=SketchSettings(max_rank=defaults.queries.SKETCH_RANK))
