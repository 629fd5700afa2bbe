"""The coefficients of an SDE at given points."""

from treenet.markov.sde.stepping import diffusion_at

__all__ = ["diffusion_at"]
