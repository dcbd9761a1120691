"""Takes the best point to the optimum by Fisher scoring and optax, and checks it on a finer mesh.

Distances are in standard errors: a step s has the length √(sᵀ I s), with I the Fisher information. A point that is d of
them from the optimum costs d² / 2 more.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.calibration.descent import active_bounds, curvature, descend, newton_step, predicted_reduction, whitening
from jaxpop.calibration.objective import Local, Objective, Sets
from jaxpop.calibration.parameters import Points
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.precision import by_precision

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

OPTIMIZERS = ("lbfgs", "adam")
_ITERATIONS = 300  # of optax
_PATIENCE = 15  # iterations without progress, after which a point is left
_PROGRESS = 1e-6  # the least fall of the cost that counts as progress
_MOST_CLIMB = 0.5  # above the best cost. Momentum needs some room, but a step that climbs more is cut back
_CUTS, _CUT = 4, 4  # how often a step is tried, and by what it is divided each time
_SCORING_TOLERANCES = (0.5, 1e-4)  # of the cost. The second serves the points that optax did not finish
_FIRST_SCORING_STEPS, _SCORING_STEPS, _POLISHING_STEPS = 60, 20, 8
_CLOSE = 0.1  # in standard errors: a point this near the optimum is at it
_PREDICTION_WEIGHT = 4  # so predictions must settle four times as closely as estimates, in standard deviations
_SETTLED = 0.25  # the change between two meshes. The finer one's own error is several times smaller
_POLISHING_TOLERANCE = (1e-4, 1e-3)  # of the cost on a finer mesh, in float64 and in float32
_NEAR_DAMPING = 1e-3  # at the start of a descent that is already near the optimum


def _solved() -> float:
    """A gain in the log-likelihood that is not worth a step."""
    return by_precision(1e-5, 1e-3)


@cache
def _named(name: str) -> GradientTransformation:
    import optax

    if name == "adam":
        return optax.adam(optax.exponential_decay(init_value=0.2, transition_steps=20, decay_rate=0.5), b1=0.7)
    return optax.lbfgs(linesearch=None)


def check_optimizer(optimizer: object) -> None:
    if isinstance(optimizer, str) and optimizer not in OPTIMIZERS:
        raise InputError(f"fit.optimizer: there is no '{optimizer}'. {suggest(optimizer, OPTIMIZERS)}")
    if not isinstance(optimizer, str) and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError('fit.optimizer: give "lbfgs", "adam", or in Python an optimiser such as optax.sgd(0.5).')


@lru_cache(maxsize=8)
def _batched(optimizer: str | GradientTransformation) -> tuple[Callable, Callable]:
    import optax

    chosen = optax.with_extra_args_support(_named(optimizer) if isinstance(optimizer, str) else optimizer)

    def update(
        state: OptState, position: Float[Array, " free"], cost: Float[Array, ""], gradient: Float[Array, " free"]
    ) -> tuple[Float[Array, " free"], OptState]:
        # A line search runs on the quadratic model, so that the simulation is not compiled into it again.
        def quadratic_model(other: Float[Array, " free"]) -> Float[Array, ""]:
            return cost + (gradient + (other - position) / 2) @ (other - position)

        return chosen.update(gradient, state, position, value=cost, grad=gradient, value_fn=quadratic_model)

    return jax.jit(jax.vmap(chosen.init)), jax.jit(jax.vmap(update))


def _optimise(objective: Objective, best: Local, sets: Sets, optimizer: str | GradientTransformation) -> None:
    """Improve the points in place. The optimiser's unit is one standard error, so its step sizes need no tuning."""
    if (predicted_reduction(best) <= _solved()).all():
        return
    init, update = _batched(optimizer)
    here, origin = best.take(np.arange(len(sets))), best.point.copy()
    axes = whitening(best.information, active_bounds(best))
    position, idle = np.zeros(origin.shape), np.where(np.isfinite(best.cost), 0, _PATIENCE)
    offset = np.where(np.isfinite(best.cost), best.cost, 0)
    state = init(position)
    for _ in range(_ITERATIONS):
        rows = np.flatnonzero((idle < _PATIENCE) & (predicted_reduction(best) > _solved()))
        if not rows.size:
            break
        step, state = update(state, position, here.cost - offset, np.einsum("nij,ni->nj", axes, here.gradient))
        step = np.nan_to_num(np.array(step, float), posinf=0, neginf=0)
        idle[rows] += 1
        for _ in range(_CUTS):
            moved = position[rows] + step[rows]
            trial = objective(np.clip(origin[rows] + np.einsum("nij,nj->ni", axes[rows], moved), 0, 1), sets[rows])
            taken, record = trial.cost < best.cost[rows] + _MOST_CLIMB, trial.cost < best.cost[rows]
            idle[rows[trial.cost < best.cost[rows] - _PROGRESS]] = 0
            position[rows[taken]] = moved[taken]
            here.put(rows[taken], trial.take(taken))
            best.put(rows[record], trial.take(record))
            rows, step = rows[~taken], step / _CUT
            if not rows.size:
                break
        idle[rows] = _PATIENCE


def _is_optimal(objective: Objective, local: Local, sets: Sets) -> Bool[np.ndarray, " point"]:
    """Whether the gradient vanishes or, as at a kink where it need not, no point nearby is better."""
    optimal = np.isfinite(local.cost) & (predicted_reduction(local) < _CLOSE**2 / 2)
    rows = np.flatnonzero(~optimal & np.isfinite(local.cost))
    if rows.size:
        here = local.take(rows)
        axes = whitening(here.information, active_bounds(here)).swapaxes(1, 2)
        downhill = (newton_step(here) / np.sqrt(2 * predicted_reduction(here))[:, None])[:, None]
        probes = np.clip(here.point[:, None] + 2 * _CLOSE * np.concatenate([axes, -axes, downhill], 1), 0, 1)
        costs = objective.cost(probes.reshape(-1, probes.shape[2]), np.repeat(sets[rows], probes.shape[1]))
        costs = costs.reshape(rows.size, -1)
        optimal[rows] = np.isfinite(costs).all(1) & (costs.min(1) > here.cost - _CLOSE**2)
    return optimal


def refine(
    objective: Objective, points: Points, sets: Sets, optimizer: str | GradientTransformation
) -> tuple[Local, Bool[np.ndarray, " point"]]:
    """The optima near some points, and whether each was reached."""
    local, optimal = objective(points, sets), np.zeros(len(sets), bool)
    # Scoring comes first: a standard error is the right unit for the optimiser only near the optimum.
    # It mostly gets all the way there, sooner than optax is loaded, so by default optax only takes what is left.
    for tolerance in _SCORING_TOLERANCES:
        rows = np.flatnonzero(~optimal)
        if rows.size:
            part = descend(objective, local.take(rows), sets[rows], tolerance, _FIRST_SCORING_STEPS)
            if isinstance(optimizer, str) and optimizer == "lbfgs":
                part = descend(objective, part, sets[rows], _solved(), _SCORING_STEPS, damping=_NEAR_DAMPING)
            _optimise(objective, part, sets[rows], optimizer)
            local.put(rows, part)
            optimal[rows] = _is_optimal(objective, part, sets[rows])
    return local, optimal


def carry_over(finer: Objective, coarse: Local, sets: Sets) -> tuple[Local, Bool[np.ndarray, " point"]]:
    """The optima on a finer mesh, and whether it leaves them, the predictions and the cost as they were."""
    fine = finer(coarse.point, sets)
    copy = fine.take(np.arange(len(sets)))  # a descent works in place
    polished = descend(finer, copy, sets, by_precision(*_POLISHING_TOLERANCE), _POLISHING_STEPS)
    scores = finer.scores(fine.predicted, sets)
    with np.errstate(all="ignore"):
        moved = (fine.predicted - coarse.predicted) / np.concatenate([score.scales for score in scores], 1)
        # Slopes never settle where an observation falls on a kink, so what was really gained counts too.
        expected = np.sqrt(abs(curvature(fine.information, newton_step(fine) - newton_step(coarse))))
        shift = np.minimum(expected, np.sqrt(2 * (fine.cost - polished.cost)))
        errors = np.max([shift, _PREDICTION_WEIGHT * np.sqrt((moved**2).mean(1)), abs(fine.cost - coarse.cost)], 0)
    # Data without noise are matched as closely as a simulation is solved by default, and no closer.
    return polished, errors < np.where(np.any([score.exact for score in scores], 0), 1, _SETTLED)
