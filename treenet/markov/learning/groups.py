"""The group that declared symmetries generate, and the check of each against the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from treenet.data import Block
from treenet.defaults import lattices as tuning
from treenet.errors import warn
from treenet.inputs import Array
from treenet.markov.sde.symmetry import Symmetry

Element = tuple[Array, Array]  # permutation and signs


@dataclass(frozen=True)
class Group:
    """Signed permutations of ``dim`` sites."""

    dim: int
    generators: tuple[Symmetry, ...] = ()

    @property
    def flips(self) -> bool:
        """Whether ``x -> -x`` is among the generators."""
        return Symmetry(signs=-1) in self.generators

    def _identity(self) -> Element:
        return np.arange(self.dim), np.ones(self.dim)

    def draw(self, rng: np.random.Generator) -> Element:
        """A random element: a product of random powers of the generators."""
        element = self._identity()
        for generator in self.generators * 2:
            power, exponent = generator.arrays(self.dim), int(rng.integers(2 * self.dim))
            while exponent:
                element = _compose(element, power) if exponent % 2 else element
                power, exponent = _compose(power, power), exponent // 2
        return element

    def elements(self, most: int) -> list[Element]:
        """The identity and the shortest products of generators, ``most`` at most."""
        found = [self._identity()]
        for generator in self.generators:  # one at a time, so that a cut leaves a subgroup if it can
            arrays = generator.arrays(self.dim)
            for element in found:
                product = _compose(element, arrays)
                if len(found) < most and not any(all(map(np.array_equal, product, known)) for known in found):
                    found.append(product)
        return found

    def hull(self, box: Array) -> Array:
        """The smallest box, ``(dim, 2)``, that holds ``box`` and that the group maps to itself."""
        while True:
            images = np.hstack([box, *(image_of_box(box, g) for g in self.generators)])
            wider = np.column_stack([images.min(axis=1), images.max(axis=1)])
            if np.array_equal(wider, box):
                return box
            box = wider


def _compose(first: Element, second: Element) -> Element:
    return first[0][second[0]], second[1] * first[1][second[0]]


def image_of_box(box: Array, symmetry: Symmetry) -> Array:
    permutation, signs = symmetry.arrays(len(box))
    return np.sort(signs[:, None] * box[permutation], axis=1)


def _image(rows: Array, element: Element) -> Array:
    permutation, signs = element
    return (rows.reshape(len(rows), 2, len(signs))[..., permutation] * signs).reshape(rows.shape)


def with_images(elements: Sequence[Element], block: Block) -> Block:
    """Rows ``(x, y)`` together with their images."""
    weights = None if block.weights is None else np.tile(block.weights, len(elements))
    return Block(np.concatenate([_image(block.rows, element) for element in elements]), weights, block.start)


def _statistics(rows: Array, weights: Array, centre: Array, spread: Array, mixing: Array) -> Array:
    """Means over each batch of bounded low-order functions of ``(x, y)``, per site and summed over sites."""
    x, y = np.split(np.tanh(((rows - centre) / (2 * spread)).astype(np.float32)), 2, axis=1)
    after = np.roll(y, 1, axis=1)
    functions = [x, x * x, y, y * y, x * y, x * x * y, x * y * y, y * after, x * after, np.roll(x, 1, axis=1) * y]
    functions += [(x @ mixing) * y, (y @ mixing) * y]
    starts = np.linspace(0, len(rows), tuning.BATCHES, endpoint=False).astype(int)
    batches = (
        np.searchsorted(starts, np.arange(len(rows)), "right") - 1 == np.arange(tuning.BATCHES)[:, None]
    ) * weights
    sums = [batches.astype(np.float32) @ function for function in functions]
    return np.hstack([*sums, *(part.sum(axis=1, keepdims=True) for part in sums)])


def discrepancies(generators: Sequence[Symmetry], block: Block) -> list[float]:
    """For each symmetry, its largest discrepancy over the limit that chance passes once in 100,000 times."""
    rows, d = block.rows, block.rows.shape[1] // 2
    if len(rows) < 4 * tuning.BATCHES:
        return [0.0] * len(generators)
    weights = np.ones(len(rows)) if block.weights is None else block.weights
    mixing = np.random.default_rng(0).standard_normal((d, d)).astype(np.float32)
    # The frame must be symmetric itself: one centred on this sample's mean would make its noise look systematic.
    group, means, spreads = Group(d, tuple(generators)), rows.mean(axis=0), rows.std(axis=0)
    boxes = np.column_stack([means - spreads, means + spreads])
    frames = np.vstack([group.hull(boxes[:d]), group.hull(boxes[d:])])
    frame = weights, frames.mean(axis=1), np.ptp(frames, axis=1) / 2 + 1e-300, mixing
    original = _statistics(rows, *frame)
    limit = -special.stdtrit(tuning.BATCHES - 1, tuning.FALSE_ALARM / (2 * original.shape[1]))
    result = []
    for generator in generators:
        gap = _statistics(_image(rows, generator.arrays(d)), *frame) - original
        error = gap.std(axis=0, ddof=1) / np.sqrt(tuning.BATCHES) + 1e-5 * np.abs(original).mean(axis=0) + 1e-30
        result.append(float(np.max(np.abs(gap.mean(axis=0)) / error) / limit))
    return result


def supported(generators: Sequence[Symmetry], ratios: Sequence[float]) -> tuple[Symmetry, ...]:
    """The symmetries that the data allow. Each of the others is reported."""
    for generator, ratio in zip(generators, ratios, strict=True):
        if ratio > 1:
            warn(
                f"the data contradict {generator!r}: a moment differs from its image by {ratio:.1f} times what "
                "chance allows, so this symmetry was not used"
            )
    return tuple(generator for generator, ratio in zip(generators, ratios, strict=True) if ratio <= 1)
