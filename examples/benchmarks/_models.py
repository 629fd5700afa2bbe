"""Unlike SDEs for the accuracy benchmark."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

from treenet import markov


class Model(NamedTuple):
    sde: markov.SDE
    box: Any
    t: float
    dt: float
    angles: bool = False


def shift(x, steps):
    return np.roll(x, steps, axis=1)


def shear_flow():
    """Linear, far from normal, and with dense noise."""
    rng = np.random.default_rng(3)
    drift, mixing = np.eye(16) - 1.2 * np.triu(rng.normal(size=(16, 16)), 1), rng.normal(size=(16, 16)) / 8
    return Model(markov.OrnsteinUhlenbeck(drift, mixing), (-1, 1), 0.6, 0.01)


def kuramoto_sivashinsky():
    def drift(u, t):
        curvature = shift(u, 1) + shift(u, -1) - 2 * u
        bending = shift(curvature, 1) + shift(curvature, -1) - 2 * curvature
        return -curvature - bending - (shift(u, -1) + u + shift(u, 1)) * (shift(u, -1) - shift(u, 1)) / 6

    return Model(markov.SDE(drift, 0.4, 24), (-3, 3), 1.0, 0.02)


def thomas():
    """A chaotic walk through a lattice of sines."""
    return Model(markov.SDE(lambda x, t: np.sin(shift(x, -1)) - 0.2 * x, 0.2, 3), (-4, 4), 3.0, 0.03)


def forced_duffing():
    def drift(x, t):
        return np.column_stack([x[:, 1], x[:, 0] - x[:, 0] ** 3 - 0.25 * x[:, 1] + 0.4 * np.cos(t)])

    return Model(markov.SDE(drift, [0.0, 0.25], 2, time_dependent=True), (-1.5, 1.5), 3.0, 0.02)


def pendulums():
    def drift(x, t):
        q, p = x[:, ::2], x[:, 1::2]
        force = -3 * np.sin(q) + shift(q, 1) + shift(q, -1) - 2 * q - 0.3 * p
        return np.stack([p, force], axis=2).reshape(len(x), -1)

    return Model(markov.SDE(drift, np.tile([0.0, 0.6], 12), 24), (-2, 2), 1.0, 0.01)


def random_network():
    """Densely coupled rates. The drift's erf is no formula that treenet can read."""
    weights = np.random.default_rng(4).normal(size=(20, 20)) * 2 / 20**0.5
    return Model(markov.SDE(lambda x, t: erf(x) @ weights - x, 0.4, 20), (-2, 2), 1.0, 0.02)


def repressilator():
    def drift(x, t):
        return 8 / (1 + shift(x, 1) ** 2) - x

    return Model(markov.SDE(drift, lambda x, t: 0.25 * np.sqrt(np.abs(x)), 7), (0.3, 5), 1.5, 0.01)


def competition():
    rivalry = np.eye(12) + np.random.default_rng(5).uniform(0, 0.3, (12, 12))
    return Model(markov.SDE(lambda x, t: x * (2 - x @ rivalry), lambda x, t: 0.3 * x, 12), (0.1, 1.5), 1.0, 0.01)


def heston():
    def drift(x, t):
        return np.column_stack([0.03 * x[:, 0], 2 * (0.06 - x[:, 1])])

    def diffusion(x, t):
        loadings = np.array([[1, 0], [-0.35, 0.357]])
        return np.sqrt(x[:, 1, None, None]) * np.column_stack([x[:, 0], np.ones(len(x))])[:, :, None] * loadings

    return Model(markov.SDE(drift, diffusion, 2, reflect=(0, np.inf)), [(0.7, 1.3), (0.01, 0.2)], 0.5, 0.005)


def reaction_front():
    def drift(x, t):
        u = x.reshape(len(x), 6, 6)
        neighbours = sum(np.roll(u, step, axis) for step in (1, -1) for axis in (1, 2))
        return (0.5 * neighbours - 2 * u + 4 * u * (1 - u) * (u - 0.3)).reshape(len(x), -1)

    return Model(markov.SDE(drift, 0.3, 36), (-0.3, 1.3), 1.0, 0.02)


def rotors():
    """Angles that all pull on each other."""

    def drift(x, t):
        sines, cosines = np.sin(x), np.cos(x)
        pull = cosines * sines.mean(axis=1, keepdims=True) - sines * cosines.mean(axis=1, keepdims=True)
        return np.linspace(0, 2, 10) + 3 * pull

    return Model(markov.SDE(drift, 0.5, 10), (-np.pi, np.pi), 1.0, 0.02, angles=True)


def rugged_wells():
    def gradient(x):
        return 0.5 * x + 2.5 * np.sin(3 * x) + 0.8 * np.tanh(x - x[:, ::-1])

    return Model(markov.Langevin(gradient, 1.2, 4), (-2.5, 2.5), 0.7, 0.005)


_ALL = shear_flow, kuramoto_sivashinsky, thomas, forced_duffing, pendulums, random_network, repressilator
MODELS = {make.__name__: make for make in (*_ALL, competition, heston, reaction_front, rotors, rugged_wells)}
