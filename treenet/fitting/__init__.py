"""Fits that choose their own settings on held-out rows."""

from treenet.fitting.density import fit_density

__all__ = ["fit_density"]
