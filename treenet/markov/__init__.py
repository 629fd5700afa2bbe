"""Learn the Markov operator of an SDE, and solve Kolmogorov backward and forward equations with it."""

from treenet.former_paths import keep_importable
from treenet.markov.analysis.exit_problems import committor, solve_exit
from treenet.markov.analysis.exit_solution import ExitReport, ExitSolution
from treenet.markov.analysis.kinetics import MetastableSets, metastable_sets, passage_time
from treenet.markov.analysis.spectra import Spectrum
from treenet.markov.analysis.validation import chapman_kolmogorov, implied_timescales
from treenet.markov.evolution.evolution import Evolution, learn_evolution
from treenet.markov.evolution.solutions import BackwardEvolution, ForwardEvolution
from treenet.markov.learning.entry import fit_operator, fit_trajectories, learn_operator, learn_operators
from treenet.markov.operators.backward import SampledSolution, Solution
from treenet.markov.operators.error_estimates import ErrorEstimate
from treenet.markov.operators.forward import ForwardReport
from treenet.markov.operators.interlacing import interlace
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.operators.quality import Quality
from treenet.markov.sde.bias import StepBias, step_bias
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.exits import Exits, first_exit
from treenet.markov.sde.models import GinzburgLandau, Langevin, OrnsteinUhlenbeck
from treenet.markov.sde.schemes import Scheme
from treenet.markov.sde.simulation import simulate
from treenet.markov.sde.symmetry import Symmetry

__all__ = [
    "SDE",
    "BackwardEvolution",
    "Dynamics",
    "ErrorEstimate",
    "Evolution",
    "ExitReport",
    "ExitSolution",
    "Exits",
    "ForwardEvolution",
    "ForwardReport",
    "GinzburgLandau",
    "Langevin",
    "MarkovOperator",
    "MetastableSets",
    "OrnsteinUhlenbeck",
    "Quality",
    "SampledSolution",
    "Scheme",
    "Solution",
    "Spectrum",
    "StepBias",
    "Symmetry",
    "chapman_kolmogorov",
    "committor",
    "first_exit",
    "fit_operator",
    "fit_trajectories",
    "implied_timescales",
    "interlace",
    "learn_evolution",
    "learn_operator",
    "learn_operators",
    "metastable_sets",
    "passage_time",
    "simulate",
    "solve_exit",
    "step_bias",
]

keep_importable(
    {
        "markov.coupling": "network.coupling",
        "markov.conditional": "markov.operators.conditional",
        "markov.models": "markov.sde.models",
        "markov.dynamics": "markov.sde.dynamics",
        "markov.symmetry": "markov.sde.symmetry",
        "markov.operator": "markov.operators.operator",
        "markov.backward": "markov.operators.backward",
        "markov.forward": "markov.operators.forward",
        "markov.accuracy": "markov.operators.error_estimates",
        "markov.initial": "markov.operators.initial",
        "markov.in_time": "markov.evolution.solutions",
    }
)
