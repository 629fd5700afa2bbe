"""Say why paths stopped being finite, and warn of those that are on their way there."""

from __future__ import annotations

import numpy as np

from treenet.errors import SimulationError, warn
from treenet.inputs import Array, as_floats
from treenet.markov.sde.coefficients import Coefficients
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.models import OrnsteinUhlenbeck
from treenet.markov.sde.schemes import Euler, Scheme, Weak2
from treenet.markov.sde.timeline import Timeline

RUNAWAY = 1e3  # growth of a path, from which on its step is checked for stability


def failure(fault: str | None, x: Array, rows: Array, t: float, dt: float) -> SimulationError:
    """The error for the paths ``rows``, at ``x`` at time ``t`` and not all finite. See `Coefficients.fault`."""
    row = rows[np.argmin(np.isfinite(x).all(axis=1))]
    if fault is not None:
        return SimulationError(
            f"{fault}, and so path {row} has no value at t = {t:.6g}. The drift and the diffusion must be finite "
            "wherever a step can land. If the process itself never gets there, add walls, such as "
            "SDE(..., reflect=(0, np.inf)); if the paths have run away, use shorter steps or scheme='tamed'"
        )
    return SimulationError(
        f"the simulation blew up at time t = {t:.6g}: path {row} is no longer finite. Use a smaller dt than {dt:g}, "
        "or scheme='tamed' for a stiff drift"
    )


def warn_if_unstable(sde: SDE, scheme: Scheme, timeline: Timeline, x0: Array, xt: Array) -> None:
    """With too long a step the paths grow geometrically, and can be absurd long before they overflow."""
    if not isinstance(scheme, Euler | Weak2):
        return
    if isinstance(sde, OrnsteinUhlenbeck):
        message = _growing_modes(sde.A, timeline.dt)
    else:
        message = _overshoot(sde, timeline.dt, x0, xt, timeline.ends[-1]) if len(xt) else None
    if message is not None:
        warn(message)


def _growing_modes(matrix: Array, dt: float) -> str | None:
    if dt * np.linalg.norm(matrix, np.inf) <= 2:
        return None
    rates = np.linalg.eigvals(matrix)
    unstable = rates[(rates.real > 0) & (np.abs(dt * rates) > 2)]
    if not unstable.size:
        return None
    limit = np.min(2 * unstable.real / np.abs(unstable) ** 2)
    return f"steps of {dt:g} make decaying modes of A grow; use a smaller dt, well under {limit:.3g}"


def _overshoot(sde: SDE, dt: float, x0: Array, xt: Array, t: float) -> str | None:
    """Whether the farthest path has run away although its drift points back: each step throws it farther across."""
    row, column = max((divmod(int(i), xt.shape[1]) for i in (xt.argmax(), xt.argmin())), key=lambda at: abs(xt[at]))
    size = abs(xt[row, column])
    if size < RUNAWAY * max(1.0, np.abs(as_floats(x0[row], "x0")).max()):
        return None
    with np.errstate(all="ignore"):
        x, step = xt[row] / size, dt * Coefficients(sde, dt).drift(xt[[row]], t)[0] / size
        if x @ step >= -2 * (x @ x):
            return None
    return (
        f"the simulation is blowing up: path {row} has reached {xt[row, column]:.3g} at time t = {t:g}, because steps "
        f"of {dt:g} overshoot; use a smaller dt"
    )
