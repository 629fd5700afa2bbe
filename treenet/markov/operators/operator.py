"""The Markov operator of one elapsed time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from treenet import defaults
from treenet.bases import is_flat
from treenet.errors import DomainError, warn
from treenet.functions import Density
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_points, as_positive, as_seed, frozen
from treenet.markov.operators import error_estimates, terminal
from treenet.markov.operators.backward import ContractedSolution, One, SampledSolution, Solution, plain_contraction
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.error_estimates import ErrorEstimate
from treenet.markov.operators.forward import Initial, Route, contracted, sampled
from treenet.markov.operators.model import Model, warn_of_flagged
from treenet.markov.operators.quality import Quality
from treenet.markov.operators.survival import Survival
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.equation import SDE
from treenet.network import Tree
from treenet.registry import register
from treenet.sketching import FitReport


def _analysis() -> Any:
    """The layer above, which three methods lead to."""
    from treenet.markov import analysis

    return analysis


class _Choices(Mapping[str, Any]):
    """A read-only mapping that pickles."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


@register("markov.MarkovOperator")
class MarkovOperator:
    """The transition density ``G(x, y)`` of ``X_t = y`` given ``X_0 = x``.

    `learn_operator`, `fit_operator` and `fit_trajectories` build one. One model answers every question. The
    joint density of start and end is that model, or else serves only the few calls that name it.

    Parameters
    ----------
    joint : Density
        Of the variables of ``interlace(sites)``.
    sites : Tree
        The tree of the state's variables.
    t : float, optional
        The elapsed time, if it is known.
    uniform_start : bool
        Whether ``X_0`` was uniform on the box.
    kernel : Density, optional
        Of the same variables, on any tree: its conditional of y given x then takes the place of the joint's.
    held_out : (x, y), optional
        Pairs that the fit did not use.
    dynamics : Dynamics, optional
        How to simulate more paths.
    choices : mapping, optional
        The settings that the fit chose.
    poor_draws : bool
        Whether draws were seen not to be spread as the data are. Whatever relies on them then warns.
    model, quality : optional
        From a fit: a model with a map of the start, which takes the place of the joint, and its `Quality`.
    survival : optional
        From a fit with a rate or a region. The densities and the model are then those of the survivors.
    joint_behind : float
        By how many standard errors the joint forecast held-out pairs worse than the model that answers.
    """

    def __init__(
        self,
        joint: Density,
        sites: Tree,
        *,
        t: float | None = None,
        uniform_start: bool,
        kernel: Density | None = None,
        held_out: tuple[Any, Any] | None = None,
        dynamics: Dynamics | None = None,
        choices: Mapping[str, str | int | float] | None = None,
        poor_draws: bool = False,
        model: Model | None = None,
        quality: Quality | None = None,
        survival: Survival | None = None,
        joint_behind: float = 0.0,
    ) -> None:
        if not isinstance(sites, Tree):
            raise TypeError(f"sites must be a Tree, not {sites!r}")
        self._joint = Conditional(joint, sites, "joint", signed=True)
        self._model: Model = model or self._joint
        if kernel is not None and kernel is not joint:
            self._model = Conditional(kernel, sites, "kernel")
            if [basis.domain for basis in self._model.x_bases] != [basis.domain for basis in self._joint.x_bases]:
                raise ValueError("kernel and joint have different x domains; fit both on one box")
        if not isinstance(self._model, Model) or self._model.sites != sites or not isinstance(quality, Quality | None):
            raise ValueError("model and quality must come from a fit on these sites")
        if not isinstance(survival, Survival | None):
            raise TypeError(f"survival must come from a fit, not be {survival!r}")
        self._quality, self._survival, self._joint_behind = quality or Quality(), survival, float(joint_behind)
        if dynamics is not None and not isinstance(dynamics, Dynamics):
            raise TypeError(f"dynamics must be a Dynamics or None, not {dynamics!r}")
        self._t = None if t is None else as_positive(t, "t", zero=True)
        self._uniform_start, self._dynamics, self._choices = bool(uniform_start), dynamics, dict(choices or {})
        self._held_out = None if held_out is None else tuple(map(frozen, self._as_pairs(held_out, "held_out")))
        self._poor_draws = bool(poor_draws)

    @property
    def joint(self) -> Density:
        """The fitted density of ``(X_0, X_t)``. Its variables are ``("x", v)`` and then ``("y", v)``."""
        return self._joint.density

    @property
    def kernel(self) -> Density:
        """The density whose conditional of y given x is the operator; behind a map of the start, the joint."""
        if isinstance(self._model, Conditional):
            return self._model.density
        self._warn_of_joint("op.kernel", "op.transition(x)")
        return self.joint

    @property
    def tree(self) -> Tree:
        """The tree of the state's variables."""
        return self._joint.sites

    @property
    def domain(self) -> Array:
        """The box of start points, ``(d, 2)``."""
        return np.array([basis.domain for basis in self._model.x_bases])

    @property
    def t(self) -> float | None:
        """The elapsed time, if it is known."""
        return self._t

    @property
    def report(self) -> Any:
        """The `FitReport` of the model that answers: its ranks, where the rank cap bound, and the samples left out."""
        report = self.joint.report
        if self._model is self._joint or not isinstance(report, FitReport):
            return report
        tree, ranks = self._model.ranks
        return FitReport(tree, ranks, ranks, report.n_samples, report.n_outside)

    @property
    def quality(self) -> Quality:
        """The error of `mean`, and the candidates that were tried."""
        return self._quality

    @property
    def choices(self) -> Mapping[str, str | int | float]:
        """The settings that the fit chose."""
        return _Choices(self._choices)

    @property
    def uniform_start(self) -> bool:
        """Whether the start points were uniform on the box."""
        return self._uniform_start

    @property
    def held_out(self) -> tuple[Array, ...] | None:
        """Start and end points that the fit did not use, if it kept any."""
        return self._held_out

    @property
    def dynamics(self) -> Dynamics | None:
        """The SDE, times and step of the paths, if they were simulated here."""
        return self._dynamics

    def __repr__(self) -> str:
        time = "" if self._t is None else f", t={self._t:g}"
        method = self._choices.get("method", "sketch" if self._model is self._joint else "latent")
        model = f"{method}, ranks up to {self._model.ranks[1].max(initial=1)}"
        start = "killed" if self._survival else "uniform starts" if self._uniform_start else "given starts"
        return f"MarkovOperator({self._joint.dim} variables{time}, {model}, {start}, {self._quality.headline})"

    @property
    def survival(self) -> Solution:
        """``backward`` of the constant 1: the mean discount of the paths, where those that have left count as 0."""
        return ContractedSolution(self._model, One(), self._survival)

    def backward(self, f: Any, *, normalize: bool = True, n_samples: int = 1000, seed: Seed = DEFAULT_SEED) -> Any:
        """Solve the backward equation: ``u(x) = E[f(X_t) | X_0 = x]``, as a `Solution`.

        An `Additive`, a `Separable`, a `TreeFunction` and any sum of them are contracted with the operator. Any
        other callable from ``(n, d)`` to ``(n,)`` is averaged over ``n_samples`` draws at each point, which gives a
        `SampledSolution`. With ``normalize=False`` the result is the `TreeFunction` ``Vol(X) * integral of
        joint(x, y) f(y) dy``, which is not divided by the fitted density of starts.

        With a rate or a region, ``f(X_t)`` is discounted, and counts only on the paths that stayed inside.
        """
        terminal.require_function(f, self._model)
        if not normalize:
            if self._survival is not None:
                raise ValueError(
                    "normalize=False does not apply with a rate or a region; use backward(f).to_function()"
                )
            self._warn_of_joint("normalize=False", "backward(f).to_function()")
            return plain_contraction(f, self._joint, self._uniform_start)
        if isinstance(f, terminal.Contractible):
            return ContractedSolution(self._model, self._model.expectation(f, self._joint), self._survival)
        self._warn_of_draws()
        return SampledSolution(self._model, f, n_samples, seed, self._identity, self._survival)

    def forward(
        self, q: Any, *, method: str = "auto", n_samples: int | None = None, seed: Seed = DEFAULT_SEED
    ) -> Density:
        """Solve the forward equation: the density of ``X_t`` if ``X_0`` follows ``q``.

        ``q`` is a `Density`, a `Separable`, a positive sum of those last, or samples ``(n, d)``; it need not have
        mass 1. What lies outside the box is left out, with a warning if that passes 0.1%.

        ``method="contract"`` contracts ``q`` with the joint density, and needs a uniform start. ``"sample"`` draws
        ``n_samples`` starts from ``q`` and an end for each, and sketches those. ``"auto"`` contracts if the joint is
        the operator and the result is small enough. The result's ``report`` is a `ForwardReport`.

        With a rate or a region this is the density of the survivors, and ``report.mass`` is their mean weight.
        """
        route = Route.checked(method, n_samples, self._joint.dim)
        return self._forward(Initial(q, self._model), route, seed)

    def _forward(self, initial: Initial, route: Route, seed: Seed) -> Density:
        method, n = route
        plain = self._uniform_start and self._survival is None
        possible = plain and initial.start is not None and all(map(is_flat, self._joint.x_bases))
        if method == "contract" and not possible:
            raise ValueError("method='contract' needs uniform starts, no killing, and a density for q; use 'sample'")
        if method == "contract":
            self._warn_of_joint("method='contract'", "the default method")
        if method == "contract" or (method == "auto" and possible and self._model is self._joint):
            result = contracted(initial, self._joint, insist=method == "contract")
            if result is not None:
                return result
        self._warn_of_draws()
        return sampled(
            initial, self._model, n, as_seed(seed, "forward", self._identity, initial.identity, n), self._survival
        )

    @cached_property
    def _identity(self) -> Any:
        """What tells this operator from others, so that no two share the noise of their default seeds."""
        return [self._t, *(core.sum() for core in self.joint.tensor.cores)]

    def _warn_of_joint(self, call: str, remedy: str) -> None:
        if self._joint_behind > defaults.verdicts.CLEARLY:
            warn(
                f"{call} falls back on the sketched joint density, which forecasts held-out pairs clearly worse than "
                f"the model that answers other calls (see op.quality); use {remedy}, or fit with method='sketch'"
            )

    def _warn_of_draws(self) -> None:
        if self._poor_draws:
            warn(
                "this result rests on draws from the operator, which are not spread as the paths were. "
                "Contractions are more accurate: op.mean, or an Additive, Separable or TreeFunction. For better "
                "draws, leave degree and max_rank out, or raise them"
            )

    def valid(self, x: Any) -> Any:
        """Whether the fitted density of starts is positive at each point. Results elsewhere are flagged."""
        return self._model.valid(x)

    def mean(self, x: Any) -> Array:
        """``E[X_t | X_0 = x]`` for all sites in one sweep, shaped like ``x``; NaN where not `valid`."""
        return self._model.mean(x)

    def sample(self, x: Any, n: int = 1, seed: Seed = DEFAULT_SEED) -> Array:
        """``n`` draws of ``X_t``: ``(n, d)`` from one start, ``(m, n, d)`` from ``m``; NaN where not `valid`."""
        points, single = as_points(x, self.tree.variables)
        valid, n = self._model.valid(points), as_count(n, "n", 0)
        warn_of_flagged(valid)
        self._warn_of_draws()
        root = as_seed(seed, "sample", self._identity, points, n)
        if valid.all():
            draws = self._model.draw(points, n, root)
        else:
            draws = np.full((len(points), n, self._model.dim), np.nan)
            draws[valid] = self._model.draw(points[valid], n, root)
        return draws[0] if single else draws

    def transition(self, x: Any) -> Any:
        """The `Density` of ``X_t`` from one start, or a list of them from ``(m, d)`` starts.

        A start that is not `valid` has None in the list, and on its own is a `DomainError`.
        """
        points, single = as_points(x, self.tree.variables)
        valid = self._model.valid(points)
        if single and not valid[0]:
            raise DomainError(
                f"the fitted density of start points is not positive at x = {points[0]}, so the transition from there "
                "is unknown; more paths near that point or a lower degree would help"
            )
        warn_of_flagged(valid, "None")
        densities = [self._model.density_at(point) if fine else None for point, fine in zip(points, valid, strict=True)]
        return densities[0] if single else densities

    def spectrum(self, k: int = 3, *, reversible: bool = False, seed: Seed = DEFAULT_SEED) -> Any:
        """The ``k`` slowest modes after the constant, as a `Spectrum`. It warns of those that are not resolved.

        With ``reversible``, detailed balance is imposed: the modes are then real and orthogonal at equilibrium.
        """
        return _analysis().spectrum(self, k, reversible, seed)

    def stationary(self, *, seed: Seed = DEFAULT_SEED) -> Density:
        """The density that the operator leaves unchanged. The data need not have reached it."""
        return _analysis().stationary(self, seed)

    def power(self, n: int, *, n_samples: int | None = None, seed: Seed = DEFAULT_SEED) -> MarkovOperator:
        """The operator of ``n`` times the elapsed time, which is fitted to ``n_samples`` chains of this one's draws."""
        return _analysis().power(self, n, n_samples, seed)

    def estimate_error(
        self,
        f: Any,
        *,
        pairs: tuple[Any, Any] | None = None,
        sde: SDE | None = None,
        rate: Any = None,
        inside: Any = None,
        n_points: int = 1000,
        paths_per_point: int = 16,
        seed: Seed = DEFAULT_SEED,
    ) -> ErrorEstimate:
        """The error of ``u = backward(f)``, without a reference solution.

        An operator that was simulated runs ``paths_per_point`` new paths from each of ``n_points`` uniform starts.
        For two of them, the mean of ``(f(Y1) - u)(f(Y2) - u)`` is the mean squared error of ``u``. Pass ``sde``,
        ``rate`` and ``inside`` if the operator was loaded without its own.

        With ``pairs = (x0, xt)`` that the fit has not seen, or for an
        operator of fixed data with its `held_out` pairs, there is one path for each start, which gives R^2 only.
        """
        u, dynamics, root = self.backward(f), self._dynamics, as_seed(seed, "estimate_error", self._identity)
        shape = as_count(n_points, "n_points", 2), as_count(paths_per_point, "paths_per_point", 2)
        terms = {"sde": sde, "rate": rate, "inside": inside}
        given = {name: value for name, value in terms.items() if value is not None}
        if given:
            if pairs is not None or dynamics is None:
                raise ValueError(
                    f"{next(iter(given))}= is for an operator that was simulated, and excludes pairs=; drop it"
                )
            dynamics = replace(dynamics, **given)
            if sde is not None and sde.dim != self._joint.dim:
                raise ValueError(f"sde has dim {sde.dim}, but the operator has {self._joint.dim}; pass its own SDE")
        if pairs is not None:
            if self._survival is not None:
                raise ValueError(
                    "pairs do not show a path's discount or its exit; leave them out, so that it simulates"
                )
            return error_estimates.from_pairs(u, f, self._model, *self._as_pairs(pairs, "pairs"))
        if dynamics is not None and (not dynamics.dropped or given or self._held_out is None):
            return error_estimates.from_new_paths(u, f, self._model, dynamics, shape, root)
        if self._held_out is None:
            raise ValueError("this operator kept no held-out pairs; pass pairs=(x0, xt) that the fit has not seen")
        return error_estimates.from_pairs(u, f, self._model, *self._held_out)

    def _as_pairs(self, pairs: Any, name: str) -> tuple[Array, Array]:
        if not hasattr(pairs, "__len__") or len(pairs) != 2:
            raise TypeError(f"{name} must be two arrays (x0, xt), each of shape (n, {self._joint.dim})")
        x, y = (as_points(pairs[i], self.tree.variables, f"{name}[{i}]")[0] for i in (0, 1))
        if len(x) != len(y):
            raise ValueError(f"{name} has {len(x)} starts and {len(y)} ends; give one end for each start")
        return x, y

    def to_state(self) -> dict[str, Any]:
        return {
            "joint": self.joint,
            "sites": self.tree,
            "t": self._t,
            "uniform_start": self._uniform_start,
            "kernel": self.kernel if isinstance(self._model, Conditional) and self._model is not self._joint else None,
            "held_out": self._held_out,
            "dynamics": self._dynamics,
            "choices": dict(self._choices),
            "poor_draws": self._poor_draws,
            "model": None if isinstance(self._model, Conditional) else self._model,
            "quality": self._quality,
            "survival": self._survival,
            "joint_behind": self._joint_behind,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> MarkovOperator:
        return cls(**state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.1 names its model ``_kernel``, and has no quality."""
        later = {"_model": state.get("_kernel"), "_quality": Quality(), "_survival": None, "_joint_behind": 0.0}
        vars(self).update(later | state)
        self._joint.signed = True
