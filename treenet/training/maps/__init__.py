"""Learned maps from many numbers to many, which can be differentiated and saved."""

from treenet.training.maps.circuit import Circuit, Flow
from treenet.training.maps.perceptron import Perceptron, PerceptronObjective, stencil
from treenet.training.maps.products import Moments, Products, Sums, moments_of
from treenet.training.maps.stack import Affine, Lookup, Map, Pullback, Stack
from treenet.training.maps.tracing import trace

__all__ = [
    "Affine",
    "Circuit",
    "Flow",
    "Lookup",
    "Map",
    "Moments",
    "Perceptron",
    "PerceptronObjective",
    "Products",
    "Pullback",
    "Stack",
    "Sums",
    "moments_of",
    "stencil",
    "trace",
]
