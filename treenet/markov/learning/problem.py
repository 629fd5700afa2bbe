"""What every candidate for an operator is given."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from treenet.bases import FullBasis
from treenet.data import Block, Samples
from treenet.functions import Density
from treenet.inputs import Array, child_seed
from treenet.markov.learning.groups import Group
from treenet.markov.learning.judge import Judge
from treenet.markov.learning.options import FitOptions
from treenet.markov.operators.model import Model
from treenet.network import Tree


@dataclass(frozen=True)
class Problem:
    """Pairs to fit, with what is known about them.

    Attributes
    ----------
    samples, count : the pairs to train on, with the variables ``("x", v)`` and then ``("y", v)``, and their number.
    held_out : the pairs on which `losses` judges, or None if there is no contest.
    sites : a tree of the state's variables. ``interlace(sites)`` is one of the pairs'.
    bases : those of all x's, and then those of all y's.
    uniform : whether the starts are uniform on the domains of their bases.
    """

    samples: Samples
    count: int
    held_out: Block | None
    sites: Tree
    bases: tuple[FullBasis, ...]
    uniform: bool
    group: Group
    options: FitOptions
    seed: np.random.SeedSequence

    @property
    def d(self) -> int:
        return len(self.bases) // 2

    @cached_property
    def judge(self) -> Judge:
        assert self.held_out is not None
        return Judge(self.held_out, self.sites, self.bases, child_seed(self.seed, 0))

    def losses(self, model: Model | Density) -> Array:
        """The loss on each held-out pair of a density of the pairs, as a model of y given x."""
        return self.judge.losses(model)
