"""Fits that choose their own settings on held-out rows."""

from treenet.fitting.contest import Candidate, Contest, Standing
from treenet.fitting.density import fit_density
from treenet.fitting.regression.entry import fit_function
from treenet.fitting.regression.problem import RegressionProblem

__all__ = ["Candidate", "Contest", "RegressionProblem", "Standing", "fit_density", "fit_function"]
