"""The normal draws of one batch of paths."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np

from treenet.inputs import Array
from treenet.runtime import load_kernels


class Noise:
    """A stream of standard normals: compiled if numba is there, and else NumPy's."""

    def __init__(self, seed: np.random.SeedSequence) -> None:
        self._kernels = self.kernels()
        self._rng = np.random.Generator(np.random.SFC64(seed))
        self.streams: Any = None if self._kernels is None else self._kernels.new_streams(seed, 1)[0]

    @staticmethod
    def kernels() -> ModuleType | None:
        """The simulator's compiled kernels, if they can be had."""
        return load_kernels("treenet.markov.sde.kernels")

    @property
    def state(self) -> Any:
        """A value that can be assigned later, to repeat the draws from here on."""
        return self._rng.bit_generator.state if self._kernels is None else self.streams.copy()

    @state.setter
    def state(self, state: Any) -> None:
        if self._kernels is None:
            self._rng.bit_generator.state = state
        else:
            self.streams = state

    def normals(self, rows: int, columns: int, scale: float = 1.0) -> Array:
        """Independent draws ``(rows, columns)`` in float64, multiplied by ``scale``."""
        if self._kernels is None:
            draws = self._rng.standard_normal((rows, columns))
        else:
            narrow = np.empty(rows * columns + self._kernels.BATCH, np.float32)
            self._kernels.fill_normals(self.streams, narrow, rows * columns)
            draws = narrow[: rows * columns].astype(np.float64).reshape(rows, columns)
        return draws if scale == 1 else np.multiply(draws, scale, out=draws)
