"""Damped Fisher scoring inside the box, for many points at once. For least squares it is Levenberg-Marquardt.

With g the cost's gradient and I the Fisher information, a step solves (I + λ) step = −g for the coordinates that are
not at a bound. The damping λ falls after a step that lowers the cost, and rises after one that does not.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from jaxpop.calibration.objective import Local, Objective, Sets

Held = Bool[np.ndarray, "point free"]  # the coordinates that do not move
Damping = Float[np.ndarray, " point"] | float

_RANK_CUTOFF = 1e-15  # an eigenvalue below this share of the largest is rounding, and is raised to it
_DAMPING_FALL, _DAMPING_RISE = 5, 3  # factors. Larger ones adapt in fewer steps, and overshoot more often
_LEAST_DAMPING = 1e-3  # less would let a step run far along a direction that the data do not see
_STALLED = 10  # a point is left after a failed step that promised so many times less than the tolerance


def active_bounds(local: Local) -> Held:
    """The coordinates that the gradient presses against a bound."""
    return ((local.point <= 0) & (local.gradient > 0)) | ((local.point >= 1) & (local.gradient < 0))


def whitening(
    information: Float[np.ndarray, "point free free"], held: Held, damping: Damping = 1.0
) -> Float[np.ndarray, "point free free"]:
    """Columns that each move the free coordinates by one standard error. Damping keeps them within about the box."""
    free = ~held
    curvatures, axes = np.linalg.eigh(information * free[:, None] * free[:, :, None])
    curvatures = np.maximum(curvatures, _RANK_CUTOFF * curvatures[:, -1:]) + np.reshape(damping, (-1, 1))
    return free[:, :, None] * axes / np.sqrt(curvatures)[:, None]


def newton_step(local: Local, held: Held | bool = False, damping: Damping = 1.0) -> Float[np.ndarray, "point free"]:
    def solve(held: Held) -> Float[np.ndarray, "point free"]:
        axes = whitening(local.information, held, damping)
        return -np.einsum("nij,nkj,nk->ni", axes, axes, local.gradient)

    held = held | active_bounds(local)
    step = solve(held)
    return solve(held | ((local.point <= 0) & (step < 0)) | ((local.point >= 1) & (step > 0)))


def predicted_reduction(local: Local, held: Held | bool = False) -> Float[np.ndarray, " point"]:
    """What a full step is expected to save: half the squared distance to the optimum, in standard errors."""
    axes = whitening(local.information, held | active_bounds(local))
    return (np.einsum("nij,ni->nj", axes, local.gradient) ** 2).sum(1) / 2


def curvature(
    information: Float[np.ndarray, "point free free"], step: Float[np.ndarray, "point free"]
) -> Float[np.ndarray, " point"]:
    return np.einsum("ni,nij,nj->n", step, information, step)


def descend(
    objective: Objective,
    local: Local,
    sets: Sets,
    tolerance: float,
    iterations: int,
    held: Held | None = None,
    damping: float = 1.0,
) -> Local:
    """Improve each point in place, until it has less than `tolerance` to gain. `held` coordinates do not move."""
    held = np.zeros(local.point.shape, bool) if held is None else held
    dampings, stalled = np.full(len(sets), damping), ~np.isfinite(local.cost)
    for _ in range(iterations):
        rows = np.flatnonzero(~stalled & (predicted_reduction(local, held) > tolerance))
        if not rows.size:
            break
        here = local.take(rows)
        step = newton_step(here, held[rows], dampings[rows])
        trial = objective(np.clip(here.point + step, 0, 1), sets[rows])
        better = trial.cost < here.cost
        local.put(rows[better], trial.take(better))
        # After a failure the damping at least matches the curvature along the step, which halves it.
        along = curvature(here.information, step) / np.maximum((step**2).sum(1), 1e-300)
        eased = np.maximum(dampings[rows] / _DAMPING_FALL, _LEAST_DAMPING)
        stiffened = _DAMPING_RISE * dampings[rows] + along
        dampings[rows] = np.where(better, eased, stiffened)
        too_short_to_matter = -(here.gradient * step).sum(1) < tolerance / _STALLED
        stalled[rows] = ~better & too_short_to_matter
    return local
