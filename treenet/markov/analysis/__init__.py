"""Questions about long times: slow modes, equilibrium, kinetics and exits."""

from treenet.markov.analysis.equilibrium import stationary
from treenet.markov.analysis.powers import power
from treenet.markov.analysis.spectra import spectrum

__all__ = ["power", "spectrum", "stationary"]
