"""What a sweep computes at one steady state, on a fixed mesh. Each function is traced for one point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.analysis.equilibria.search import held
from jaxpop.analysis.lifetime.coordinates import fed_from_outside
from jaxpop.analysis.lifetime.equations import Evaluation, Outputs, Problem, with_slopes
from jaxpop.analysis.lifetime.quadrature import accepted_error, truncation_error
from jaxpop.analysis.lifetime.unknowns import unknowns, vacant_state
from jaxpop.analysis.stability.characteristic import Characteristic
from jaxpop.analysis.stability.linearisation import Linear, linearise
from jaxpop.analysis.stability.winding import count_roots
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import with_located_shoulders
from jaxpop.core.validity import admissible
from jaxpop.numerics.flow import TRACED
from jaxpop.numerics.inversion import inverse
from jaxpop.numerics.linear import determinant
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.subroutine import subroutine

STATE, ERROR = "the state", "its error"  # beside the parameters; none can have these names
_MOST_STEPS = 8
# In float64 and float32. A state is good to the square of Newton's last step, but its derivatives only to that step.
_LAST_STEP, _LAST_STEP_FOR_SLOPES = (1e-4, 1e-3), (2e-6, 1e-3)
_ROUGH = 10  # a guess whose estimated error is so many times that step will hardly be within it
_LONGEST_STEP = 1.0  # in e-folds
_SURVIVING = 1e-9  # a share that still lives where an endless life is cut off. Ordinarily it is far smaller
SURE_MARGIN = 40  # times the quadrature's accepted error. A closer verdict on stability is left to a surer attempt


class _Newton(NamedTuple):
    """The last step of Newton's method, and what was known where it began."""

    state: Float[Array, " unknown"]
    shift: Float[Array, " unknown"]
    inverse_jacobian: Float[Array, "unknown unknown"]
    mismatch_slopes: Float[Array, "unknown unknown+wrt"]
    totals: Float[Array, " total"]
    total_slopes: Float[Array, "total unknown+wrt"]
    steps: Array


def _split(problem: Problem, point: Params) -> tuple[Array, Params]:
    params = {name: value for name, value in point.items() if name not in (STATE, ERROR)}
    return point[STATE], with_located_shoulders(TRACED.call, problem.model, params)


def _totals(problem: Problem, outputs: Outputs | Evaluation) -> Array:
    return jnp.stack([outputs.totals[name] for name in problem.model.outputs])


def _newton_step(problem: Problem, wrt: tuple[str, ...], params: Params, state: Array, count: Array | int) -> _Newton:
    values, slopes = with_slopes((problem, wrt), state, params)
    mismatch, jacobian = held(unknowns(problem.model), state, values.mismatch, slopes.mismatch[:, : state.size])
    inverse_jacobian = inverse(jacobian)
    shift = -(inverse_jacobian * mismatch).sum(1)
    moved = state + shift / jnp.maximum(abs(shift).max() / _LONGEST_STEP, 1)
    totals = _totals(problem, values), _totals(problem, slopes)
    return _Newton(moved, shift, inverse_jacobian, slopes.mismatch, *totals, jnp.asarray(count + 1))


def settle(static: tuple[Problem, tuple[str, ...]], point: Params) -> dict[str, Array]:
    """Newton's method from a guess, and then one step on panels of half the width, whose size is the error."""
    (problem, wrt), (guess, params) = static, _split(static[0], point)
    layout, size, count = unknowns(problem.model), guess.size, len(problem.model.outputs)
    tolerance = by_precision(*(_LAST_STEP_FOR_SLOPES if wrt else _LAST_STEP))
    if wrt:  # a rough guess is first improved by a step that costs far less
        guess, _ = jax.lax.while_loop(
            lambda own: own[1],
            lambda own: (_newton_step(problem, (), params, own[0], 0).state, jnp.array(False)),
            (guess, point[ERROR] > _ROUGH * tolerance),
        )
    first = _Newton(
        state=guess,
        shift=jnp.full(size, jnp.inf),
        inverse_jacobian=jnp.zeros((size, size)),
        mismatch_slopes=jnp.zeros((size, size + len(wrt))),
        totals=jnp.zeros(count),
        total_slopes=jnp.zeros((count, size + len(wrt))),
        steps=jnp.asarray(0),
    )
    last = jax.lax.while_loop(
        lambda last: (abs(last.shift).max() > tolerance) & (last.steps < _MOST_STEPS),
        lambda last: _newton_step(problem, wrt, params, last.state, last.steps),
        first,
    )

    def predicted(totals: Array, shift: Array) -> Array:
        return totals + jnp.where(shift == 0, 0, last.total_slopes[:, :size] * shift).sum(1)

    missing, fine = layout.missing(last.state), problem.halved().evaluate(list(last.state), params)
    correction = -(last.inverse_jacobian * jnp.where(missing, 0, fine.mismatch)).sum(1)
    totals, rough = _totals(problem, fine), predicted(last.totals, last.shift)
    has_births = ~missing[: layout.species].all()
    totals_agree = (abs(totals - rough) <= accepted_error() * abs(totals)).all()
    totals_agree &= truncation_error(problem.model, fine) <= accepted_error()
    pushes = jnp.where(missing[:, None], 0, last.mismatch_slopes[:, size:])
    moves = -(last.inverse_jacobian[..., None] * pushes).sum(1)
    return {
        STATE: last.state + correction,
        "converged": abs(last.shift).max() <= tolerance,
        "accurate": (abs(correction).max() <= accepted_error()) & (totals_agree | ~has_births),
        "totals": predicted(totals, correction),
        "slopes": last.total_slopes[:, size:] + (last.total_slopes[:, :size, None] * moves).sum(1),
        "invasion": jnp.where(missing, fine.mismatch, -jnp.inf),
        "is_equilibrium": has_births & ~(missing & fed_from_outside(fine.mismatch)).any(),
        # The characteristic function at 0 has this sign, so where it is negative a real root lies to the right.
        "is_saddle": determinant(jnp.where(missing[:, None], np.eye(size), -last.inverse_jacobian)) < 0,
    }


def probe(problem: Problem, point: Params) -> dict[str, Array]:
    """The mismatch at a state, and the error of its largest term."""
    state, params = _split(problem, point)
    rough, fine = (own.outputs(state, params).mismatch for own in (problem, problem.halved()))
    return {"error": jnp.where(rough == fine, 0, abs(rough - fine)).max()}


def extinction(problem: Problem, params: Params) -> dict[str, Array]:
    """The empty world, and the fastest growth of anything that could invade it."""
    params = with_located_shoulders(TRACED.call, problem.model, params)
    state = vacant_state(problem.model, untie(problem.model, params))
    growth = _invasion(problem, state, problem.outputs(state, params))
    return {STATE: state, "invasion": growth, "admissible": admissible(problem.model, params)}


def invasion(problem: Problem, point: Params) -> dict[str, Array]:
    """That growth again, on panels of half the width."""
    state, params = _split(problem, point)
    evaluation = problem.halved().evaluate(list(state), params)
    fine = _invasion(problem, state, evaluation)
    return {"invasion": fine, "may_linger": (fine < 0) & _some_never_leave(evaluation)}


def _invasion(problem: Problem, state: Array, outputs: Outputs | Evaluation) -> Float[Array, ""]:
    return jnp.where(unknowns(problem.model).missing(state), outputs.mismatch, -jnp.inf).max()


def _some_never_leave(evaluation: Evaluation) -> Bool[Array, ""]:
    """A population of such individuals does not die out, however few offspring they have."""
    paths = evaluation.paths.values()
    return jnp.stack([(path.tail > 0) & (path.entering[-1] > _SURVIVING * path.entering[0]) for path in paths]).any()


def verdict(static: tuple[Problem, bool], point: Params) -> dict[str, Array]:
    """Whether a steady state is stable, by the argument principle, and whether that is sure."""
    problem, is_compiled = static
    (state, params), model = _split(problem, point), problem.model
    linear = linearise(model, untie(model, params), state, problem.meshes(), problem.stalls)
    if is_compiled:
        return subroutine(_verdict, model, linear, like=dict.fromkeys(["stable", "is_sure"], np.False_))
    return _verdict(model, linear)


def _verdict(model: Model, linear: Linear) -> dict[str, Array]:
    function = Characteristic(TRACED, model, linear)
    count = count_roots(function, 0.0, 1, first_is_enough=True)
    is_sure = count.resolved & (count.clearance > SURE_MARGIN * accepted_error()) & ~function.has_ranked_pool()
    return {"stable": count.roots == 0, "is_sure": is_sure}
