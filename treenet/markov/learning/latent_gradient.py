"""The gradient of the latent-state kernel's training objective.

Every edge carries a discrete state. A node's core ``T[state, left state, right state]`` is a distribution over its
children's states, an x leaf weighs its state by a potential ``A[state](x)``, and a y leaf emits ``B[state](y)``.
With ``Z(B)`` the contraction of all these, ``p(y | x) = Z(B) / Z(1)``. The objective is

    sum over sites j of log p(y_j | x)  +  JOINT_WEIGHT * log p(y | x).

The first term sees only what x says about y. On its own the second would spend nearly all states on how the y's
depend on each other.

Messages have shape ``(members of a family, states, batch)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from treenet.inputs import Array
from treenet.markov.learning.latent_tree import X_LEAVES, Y_LEAVES, Family, Zone

JOINT_WEIGHT = 0.15

Messages = dict[int, Array]


class Upward(NamedTuple):
    """What a family's downward step needs from its upward step."""

    left: Array
    right: Array
    pairs: Array
    scale: Array


class Network:
    """The families of a kernel, with their links as index arrays."""

    def __init__(self, families: Sequence[Family]) -> None:
        self.families = families
        self.links = {f.number: list(zip(f.children, np.array(f.places).T, strict=True)) for f in families[2:]}
        self.zones = {zone: [f.number for f in families[2:] if f.zone is zone] for zone in Zone}
        # The families through which the encoders and decoders meet the top.
        self.inputs = sorted({c for f in self.zones[Zone.TOP] for c, _ in self.links[f]} - {*self.zones[Zone.TOP]})

    def up(self, zone: Zone, cores: Messages, up: Messages) -> dict[int, Upward]:
        """Add the zone's messages to ``up``, each scaled to sum to 1."""
        steps = {}
        for f in self.zones[zone]:
            left, right = (up[child][places] for child, places in self.links[f])
            pairs = (left[:, :, None] * right[:, None]).reshape(len(left), -1, left.shape[-1])
            message = cores[f] @ pairs
            scale = 1 / message.sum(axis=1, keepdims=True)
            up[f] = np.multiply(message, scale, out=message)
            steps[f] = Upward(left, right, pairs, scale)
        return steps

    def down(self, steps: dict[int, Upward], cores: Messages, down: Messages, gradient: Messages) -> None:
        """Carry the derivatives ``down`` back through `up`, and add those for the cores to ``gradient``."""
        for f, (left, right, pairs, scale) in reversed(steps.items()):
            above = down[f] * scale
            both = (cores[f].transpose(0, 2, 1) @ above).reshape(*left.shape[:2], *right.shape[1:])
            to_children = np.einsum("gabn,gbn->gan", both, right), np.einsum("gabn,gan->gbn", both, left)
            self.hand_down(f, to_children, down)
            gradient[f] = gradient.get(f, 0) + above @ pairs.transpose(0, 2, 1)

    def hand_down(self, f: int, messages: Sequence[Array], down: Messages) -> None:
        for (child, places), message in zip(self.links[f], messages, strict=True):
            if child not in down:
                down[child] = np.zeros((self.members(child), *message.shape[1:]), message.dtype)
            down[child][places] = message

    def members(self, f: int) -> int:
        return len(self.families[f].places) or self.families[-1].sites

    def top(self, cores: Messages, inputs: Messages, weight: float | Array, gradient: Messages) -> Messages:
        """The derivatives of ``weight * log Z`` with respect to the top's inputs."""
        steps = self.up(Zone.TOP, cores, dict(inputs))
        down = {len(self.families) - 1: np.full_like(steps[len(self.families) - 1].scale, weight)}
        self.down(steps, cores, down, gradient)
        return down


def objective_gradient(network: Network, cores: Messages, potentials: Array, emissions: Array) -> Messages:
    """Derivatives of the objective, summed over the batch: for the cores, and for the logs of both leaves' values.

    Since the cores are normalised, a decoder that observes nothing sends up ones, and its marginals follow from the
    block's by the cores' own marginals. The first term is the derivative at ``e = 0`` of ``log Z(1 + e h)``, with
    ``h = B / p(y_j | x) - 1`` held fixed; in the top, where it is not linear, that is a finite difference.
    """
    gradient: Messages = {}
    batch = potentials.shape[-1]
    encoded = {X_LEAVES: potentials}
    encoder = network.up(Zone.ENCODER, cores, encoded)
    observed = {Y_LEAVES: emissions}
    decoder = network.up(Zone.DECODER, cores, observed)
    from_x = {f: encoded[f] for f in network.inputs if f in encoded}
    from_y = [f for f in network.inputs if f in observed]

    nudge = 0.02 / network.families[-1].sites ** 0.5
    free_weight = -1 / nudge - JOINT_WEIGHT
    free = network.top(cores, from_x | {f: np.ones_like(observed[f]) for f in from_y}, free_weight, gradient)
    marginals = {f: free[f] / free_weight for f in from_y}
    sides = {f: _sides(network, f, cores[f]) for f in decoder}
    for f in reversed(decoder):
        network.hand_down(f, [side.transpose(0, 2, 1) @ marginals[f] for side in sides[f]], marginals)
    ratio = emissions / np.sum(marginals[Y_LEAVES] * emissions, axis=1, keepdims=True)
    tangent = {Y_LEAVES: ratio - 1}
    for f in decoder:
        left, right = (tangent[child][places] for child, places in network.links[f])
        tangent[f] = sides[f][0] @ left + sides[f][1] @ right
        a, b = (marginals[f] @ side.transpose(0, 2, 1) for side in (left, right))
        gradient[f] = (a[..., :, None] + b[..., None, :]).reshape(cores[f].shape)

    # Two networks side by side in the batch: one nudged along the tangent, one with every y observed.
    inputs = {f: np.concatenate([message, message], axis=-1) for f, message in from_x.items()}
    for f in from_y:
        inputs[f] = np.concatenate([1 + np.clip(nudge * tangent[f], -0.5, 0.5), observed[f]], axis=-1)
    down = network.top(cores, inputs, np.repeat(np.array([1 / nudge, JOINT_WEIGHT], emissions.dtype), batch), gradient)

    below = {f: free[f] + down[f][..., :batch] + down[f][..., batch:] for f in from_x}
    below |= {f: down[f][..., batch:] for f in from_y}
    network.down(encoder, cores, below, gradient)
    network.down(decoder, cores, below, gradient)
    gradient[X_LEAVES] = below[X_LEAVES] * potentials
    gradient[Y_LEAVES] = below[Y_LEAVES] * emissions + marginals[Y_LEAVES] * ratio
    return gradient


def _sides(network: Network, f: int, core: Array) -> tuple[Array, Array]:
    """The distributions of the left and of the right child's state, given the node's."""
    cube = core.reshape(*core.shape[:2], network.families[network.families[f].children[0]].states, -1)
    return cube.sum(axis=3), cube.sum(axis=2)
