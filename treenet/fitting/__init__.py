"""Fits that choose their own settings on held-out rows."""

from treenet.fitting.contest import Candidate, Contest, Standing
from treenet.fitting.density import fit_density

__all__ = ["Candidate", "Contest", "Standing", "fit_density"]
