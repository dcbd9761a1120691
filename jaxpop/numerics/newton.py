"""Newton's method, x ← x − J⁻¹ f(x), for a small system in each of many lanes."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxpop.numerics.arrays import Either
from jaxpop.numerics.inversion import inverse
from jaxpop.numerics.looping import Flow

Vector = Float[Either, "unknown lane"]
Number = Float[Either, " lane"]
Count = Int[Either, " lane"]
Truth = Bool[Either, " lane"]
Matrix = Float[Either, "unknown unknown lane"]
# The values and the Jacobian at a point of the given lanes. Any rows below those of the equations are offsets.
System = Callable[[Vector, Count], tuple[Vector, Matrix]]

_MOST_STEPS = 20  # enough beside a fold, where each only halves the error


class _Iterate(NamedTuple):
    at: Vector
    inverse_jacobian: Matrix
    moved: Number  # by the last step
    steps_left: Count


def newton(flow: Flow, system: System, guess: Vector, wanted: Truth, tolerance: float) -> tuple[Vector, Matrix, Truth]:
    """A root, the inverse of the Jacobian next to it, and whether the last step was within the tolerance."""
    xp = flow.xp

    def step(last: _Iterate, lanes: Count) -> _Iterate:
        values, jacobian = (rows[: len(guess)] for rows in system(last.at, lanes))
        inverse_jacobian = inverse(jacobian)
        shift = (inverse_jacobian * values).sum(1)
        return _Iterate(last.at - shift, inverse_jacobian, abs(shift).max(0), last.steps_left - 1)

    identity = xp.eye(len(guess), dtype=guess.dtype)[..., None] + xp.zeros_like(guess)
    first = _Iterate(guess, identity, xp.full_like(guess[0], xp.inf), xp.where(wanted, _MOST_STEPS, 0))
    last = flow.loop_lanes(lambda last: (last.moved > tolerance) & (last.steps_left > 0), step, first)
    return last.at, last.inverse_jacobian, last.moved <= tolerance
