"""Learn the Markov operator of an SDE, and solve Kolmogorov backward and forward equations with it."""

from treenet.markov.accuracy import ErrorEstimate
from treenet.markov.backward import SampledSolution, Solution
from treenet.markov.dynamics import Dynamics
from treenet.markov.evolution import Evolution, learn_evolution
from treenet.markov.forward import ForwardReport
from treenet.markov.in_time import BackwardEvolution, ForwardEvolution
from treenet.markov.interlacing import interlace
from treenet.markov.learning import fit_operator, fit_trajectories, learn_operator, learn_operators
from treenet.markov.models import GinzburgLandau, Langevin, OrnsteinUhlenbeck
from treenet.markov.operator import MarkovOperator
from treenet.markov.sde import SDE
from treenet.markov.simulation import simulate
from treenet.markov.symmetry import Symmetry

__all__ = [
    "SDE",
    "BackwardEvolution",
    "Dynamics",
    "ErrorEstimate",
    "Evolution",
    "ForwardEvolution",
    "ForwardReport",
    "GinzburgLandau",
    "Langevin",
    "MarkovOperator",
    "OrnsteinUhlenbeck",
    "SampledSolution",
    "Solution",
    "Symmetry",
    "fit_operator",
    "fit_trajectories",
    "interlace",
    "learn_evolution",
    "learn_operator",
    "learn_operators",
    "simulate",
]
