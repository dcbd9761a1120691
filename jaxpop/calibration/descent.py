"""Damped Fisher scoring inside the box, for many points at once. For least squares it is Levenberg-Marquardt."""

import numpy as np

from jaxpop.calibration.objective import Local, Objective


def pinned(local: Local) -> np.ndarray:
    """The coordinates that the gradient presses against a bound."""
    return ((local.point <= 0) & (local.gradient > 0)) | ((local.point >= 1) & (local.gradient < 0))


def whitening(information: np.ndarray, held: np.ndarray, damping: np.ndarray | float = 1.0) -> np.ndarray:
    """Columns that each move the free coordinates by one standard error. Damping keeps them within about the box."""
    free = ~held
    curvatures, axes = np.linalg.eigh(information * free[:, None] * free[:, :, None])
    curvatures = np.maximum(curvatures, 1e-15 * curvatures[:, -1:]) + np.reshape(damping, (-1, 1))
    return free[:, :, None] * axes / np.sqrt(curvatures)[:, None]


def newton_step(local: Local, held: np.ndarray | bool = False, damping: np.ndarray | float = 1.0) -> np.ndarray:
    def solve(held: np.ndarray) -> np.ndarray:
        axes = whitening(local.information, held, damping)
        return -np.einsum("nij,nkj,nk->ni", axes, axes, local.gradient)

    held = held | pinned(local)
    step = solve(held)
    return solve(held | ((local.point <= 0) & (step < 0)) | ((local.point >= 1) & (step > 0)))


def gain(local: Local, held: np.ndarray | bool = False) -> np.ndarray:
    """What a full step is expected to save: half the squared distance to the optimum, in standard errors."""
    axes = whitening(local.information, held | pinned(local))
    return (np.einsum("nij,ni->nj", axes, local.gradient) ** 2).sum(1) / 2


def curvature(information: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.einsum("ni,nij,nj->n", step, information, step)


def descend(
    objective: Objective,
    local: Local,
    sets: np.ndarray,
    tolerance: float,
    iterations: int,
    held: np.ndarray | None = None,
    damping: float = 1.0,
) -> Local:
    """Improve each point in place, until it has less than `tolerance` to gain. `held` coordinates do not move."""
    held = np.zeros(local.point.shape, bool) if held is None else held
    dampings, stalled = np.full(len(sets), damping), ~np.isfinite(local.cost)
    for _ in range(iterations):
        rows = np.flatnonzero(~stalled & (gain(local, held) > tolerance))
        if not rows.size:
            break
        here = local.take(rows)
        step = newton_step(here, held[rows], dampings[rows])
        trial = objective(np.clip(here.point + step, 0, 1), sets[rows])
        better = trial.cost < here.cost
        local.put(rows[better], trial.take(better))
        # After a failure the damping at least matches the curvature along the step, which halves it.
        along = curvature(here.information, step) / np.maximum((step**2).sum(1), 1e-300)
        dampings[rows] = np.where(better, np.maximum(dampings[rows] / 5, 1e-3), 3 * dampings[rows] + along)
        stalled[rows] = ~better & (-(here.gradient * step).sum(1) < tolerance / 10)
    return local
