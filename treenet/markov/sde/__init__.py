"""Equations, built-in models and the simulator."""

from treenet.markov.sde.equation import SDE

__all__ = ["SDE"]
