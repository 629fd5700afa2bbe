"""The slow modes of an operator: eigenvalues, timescales and eigenfunctions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.defaults import spectra as tuning
from treenet.errors import warn
from treenet.functions import over_points
from treenet.inputs import Array, Seed, as_count, frozen
from treenet.markov.analysis import uncertainty
from treenet.markov.analysis.equilibrium import equilibrium_of
from treenet.markov.analysis.projection import CHUNK, Modes, Projection
from treenet.markov.operators.operator import MarkovOperator
from treenet.registry import register
from treenet.training import maps


@register("markov.Eigenfunctions")
@dataclass(frozen=True, eq=False, repr=False)
class Eigenfunctions:
    """``k`` functions of the state, with mean 0 and mean square 1 at equilibrium.

    They are complex if any eigenvalue is. Far from the operator's data and from its equilibrium they are extrapolated.
    """

    variables: tuple[Hashable, ...]
    basis: maps.Stack
    coefficients: Array  # of the constant and then of the basis, in a column for each function

    def __post_init__(self) -> None:
        vars(self).update(variables=tuple(self.variables), coefficients=frozen(self.coefficients))
        if not isinstance(self.basis, maps.Stack) or self.basis.n_inputs != len(self.variables):
            raise ValueError(f"basis must be a map of {len(self.variables)} variables")
        if self.coefficients.ndim != 2 or len(self.coefficients) != 1 + self.basis.n_outputs:
            raise ValueError(f"coefficients must have {1 + self.basis.n_outputs} rows")

    def __repr__(self) -> str:
        return f"Eigenfunctions({self.coefficients.shape[1]} of {len(self.variables)} variables)"

    def __call__(self, x: Any) -> Any:
        """The values ``(n, k)`` at points ``(n, d)``, or ``(k,)`` at one point."""
        constant, rest = self.coefficients[0], self.coefficients[1:]
        return over_points(lambda columns: self.basis(columns).T @ rest + constant, x, self.variables, CHUNK)

    def grad(self, x: Any) -> Any:
        """The gradients ``(n, k, d)``, or ``(k, d)`` at one point."""

        def work(columns: Array) -> Array:
            pullback = self.basis.linearise(columns)[1]

            def of(part: Array) -> Array:
                return np.stack([pullback(np.outer(own, np.ones(columns.shape[1]))).T for own in part.T], axis=1)

            rest = self.coefficients[1:]
            return of(rest.real) + 1j * of(rest.imag) if np.iscomplexobj(rest) else of(rest)

        return over_points(work, x, self.variables, CHUNK)

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Eigenfunctions:
        return cls(**state)


@register("markov.Spectrum")
@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The slowest modes after the constant, slowest first.

    Attributes
    ----------
    eigenvalues : ``(k,)``, complex if the dynamics rotate. Of a pair, the one with positive imaginary part is first.
    eigenfunctions : with ``op.backward(phi) = eigenvalue * phi``.
    t : the elapsed time of one step.
    rates_stderr : the standard errors of the rates of decay, ``1 / timescales``.
    """

    eigenvalues: Array
    eigenfunctions: Eigenfunctions
    t: float
    rates_stderr: Array

    def __post_init__(self) -> None:
        vars(self).update(eigenvalues=frozen(self.eigenvalues), rates_stderr=frozen(self.rates_stderr, float))
        if not self.eigenvalues.shape == self.rates_stderr.shape == self.eigenfunctions.coefficients.shape[1:]:
            raise ValueError("eigenvalues, eigenfunctions and rates_stderr must have one entry for each mode")

    @property
    def timescales(self) -> Array:
        """``-t / log|eigenvalue|``, in the units of ``t``; infinite for a mode that does not decay."""
        with np.errstate(divide="ignore"):
            return np.asarray(self.t / np.abs(np.log(np.minimum(np.abs(self.eigenvalues), 1))))

    @property
    def timescales_stderr(self) -> Array:
        return np.asarray(np.maximum(self.rates_stderr, 1e-300) * self.timescales**2)

    @property
    def _doubts(self) -> list[str]:
        """For each mode, why it is not resolved, or nothing."""
        faded = np.abs(self.eigenvalues) < tuning.FADED
        vague = ~(self.timescales_stderr < tuning.VAGUE * self.timescales)
        scarce = "too few transitions, pieces that never connect, or a poor fit"
        return ["faster than the lag resolves" if a else scarce if b else "" for a, b in zip(faded, vague, strict=True)]

    @property
    def resolved(self) -> Array:
        """``(k,)``: which modes outlast a step, and have a timescale that is known to within a half."""
        return np.array([not doubt for doubt in self._doubts])

    def __repr__(self) -> str:
        rows = zip(self.eigenvalues, self.timescales, self.timescales_stderr, self._doubts, strict=True)
        lines = (
            f"{j}: eigenvalue {value:.4f}, timescale {time:.4g} +- {error:.2g}{doubt and f' (unresolved: {doubt})'}"
            for j, (value, time, error, doubt) in enumerate(rows)
        )
        return "\n  ".join([f"Spectrum(t={self.t:g})", *lines])

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Spectrum:
        return cls(**state)


def leading_modes(projection: Projection, k: int) -> Modes:
    """Exactly ``k`` modes. The left vectors are scaled so that errors come out as those of ``log|eigenvalue|``."""
    values, right, left = projection.modes(k)
    if len(values) < k:
        raise ValueError(f"only {len(values)} modes can be told apart here, not {k}; ask for fewer, or use more data")
    if not values.imag.any():
        values, right, left = values.real, right.real, left.real
    return Modes(values, right, left / np.where(np.abs(values) > 1e-12, values, 1e-12))


def normalised(projection: Projection, right: Array, x: Array, weights: Array) -> Array:
    """Coefficients in the span, scaled to mean square 1 on the points, and so that the third moment is positive."""
    values = projection.values(right, x)
    sizes, phases = np.sqrt(weights @ np.abs(values) ** 2), weights @ (values * np.abs(values) ** 2)
    phases = np.where(phases == 0, 1, phases)
    return np.asarray(projection.frame @ right / (np.maximum(sizes, 1e-150) * phases / np.abs(phases)))


def spectrum(op: MarkovOperator, k: int, reversible: bool, seed: Seed) -> Spectrum:
    """See `MarkovOperator.spectrum`."""
    k, found = as_count(k, "k"), equilibrium_of(op, seed)
    projection, t = found.reversible if reversible else found.projection, op.t or 1.0
    values, right, left = leading_modes(projection, k)
    errors = uncertainty.standard_errors(op, projection, left, right, found.seed, values)
    # What the basis misses of an eigenfunction moves its eigenvalue by about the square of the residual.
    residuals = uncertainty.residuals(op, projection, found.stationary, right, values, found.seed)
    errors = np.hypot(errors, residuals / np.maximum(np.abs(values), tuning.FADED) ** 2)
    coefficients = normalised(projection, right, found.stationary.x, found.stationary.weights)
    result = Spectrum(values, Eigenfunctions(op.tree.variables, found.basis, coefficients), t, errors / t)
    if reversible and _rotates(op, found.projection, k, found.seed):
        warn("these dynamics rotate, so detailed balance does not hold and the result is wrong; drop reversible=")
    elif not result.resolved.all():
        doubts = "; ".join(f"mode {j}: {doubt}" for j, doubt in enumerate(result._doubts) if doubt)
        warn(f"some timescales are not resolved ({doubts}). The result's `resolved` marks the others")
    return result


def _rotates(op: MarkovOperator, projection: Projection, k: int, seed: np.random.SeedSequence) -> bool:
    values, right, left = projection.modes(k)
    turns = np.abs(values.imag) * (np.abs(values) > 2 * tuning.FADED)
    if not (turns > tuning.ROTATING[1]).any():
        return False
    errors = uncertainty.standard_errors(op, projection, -1j * left, right, seed, values)
    return bool((turns > np.maximum(tuning.ROTATING[0] * errors, tuning.ROTATING[1])).any())
