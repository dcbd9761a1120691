"""One step of the walk in `curve`: the corrector, what the step can hide, and how long the next may be.

Over a step the watched value is taken to follow the Hermite cubic through its values and slopes at both ends.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.inversion import inverse
from jaxpop.numerics.looping import Flow
from jaxpop.numerics.newton import Matrix, Number, Truth, Vector
from jaxpop.numerics.offsets import Offsets, longest_approach
from jaxpop.numerics.precision import by_precision

# The watched value is a logarithm, and so are most coordinates.
HOPELESS = -25.0  # a value so far below zero that its details no longer matter
LONG_STEP = 8.0  # outside the range that is searched closely
LAST_CORRECTION = 0.05  # the largest with which a point counts as on the curve. It shrinks with the root of the value
_REMOTE = 14.0  # beyond this size of a coordinate, a value that runs straight is crossed in longer steps
_STRAIGHT = (1e-6, 1e-4)  # the most that it may bend over a step, in float64 and float32
_STILL = 1e-3  # a coordinate's part in the tangent, below which it stands still
_HURRY = 4  # those steps, in ordinary ones
_LARGEST_RISE = 4.0  # of the value over a step that holds a root, for the cubic to guess it well
_STEEP = 0.05  # the distance from the curve that a steep equation counts for, when its value is 1
_SURE_SLOPE, _NO_CHANGE = 1e-4, 1e-2  # a slope that is no noise, and a share of it that counts as none
_BISECTED = 2e-4  # the share of its step to which a root is guessed


class Route(NamedTuple):
    """Where to look. Steps are long outside a box, and past it the walk ends once the value is negative and falling."""

    floor: float  # the start is lowered as far as this while a root may lie below it
    ceiling: float  # the search is incomplete if a root may lie above this
    step: float  # inside the box
    low: Float[Either, "unknown 1"]
    high: Float[Either, "unknown 1"]
    collapse: float = -np.inf  # the walk also ends where the value falls through this, and so misses any recovery
    correction: float = LAST_CORRECTION


class Point(NamedTuple):
    at: Vector
    tangent: Vector
    value: Number  # of the watched equation
    slope: Number

    def stretched(self, factor: Number) -> "Point":
        """With its derivatives by a length that runs so many times slower."""
        return self._replace(tangent=self.tangent * factor, slope=self.slope * factor)


class Space(NamedTuple):
    """The coordinates that curves lie in."""

    weights: Float[Either, "unknown lane"]  # of each in a distance
    logarithmic: Bool[np.ndarray, "unknown 1"]
    contains: Callable[[Vector], Truth]
    features: int = 0  # the number of offsets
    # Equations that can be so steep that a short correction leaves them far from holding.
    steep: tuple[int, ...] = ()

    def length(self, vector: Vector) -> Number:
        return (((self.weights * vector) ** 2).sum(-2)) ** 0.5


def correct(
    space: Space, watched: Bool[Either, "unknown 1"], values: Vector, jacobian: Matrix, trial: Vector, tangent: Vector
) -> tuple[Point, Number]:
    """One Newton step at right angles to the last tangent, and how far the trial was from the curve."""
    xp = array_library(values, trial)
    inverse_jacobian = inverse(xp.where(watched[:, None], tangent * space.weights**2, jacobian))
    shift, tangent = -(inverse_jacobian * xp.where(watched, 0, values)).sum(1), (inverse_jacobian * watched).sum(1)
    tangent = tangent / space.length(tangent)
    value, gradient = xp.where(watched, values, 0).sum(0), xp.where(watched[:, None], jacobian, 0).sum(0)
    point = Point(trial + shift, tangent, value + (gradient * shift).sum(0), (gradient * tangent).sum(0))
    return point, reduce(xp.maximum, (_STEEP * abs(values[row]) for row in space.steep), space.length(shift))


def judge_step(old: Point, new: Point, span: Number, crossed: Truth, noise: float) -> tuple[Truth, Truth]:
    """Whether a step can hide no root, and whether the value is monotone over it."""
    xp = array_library(span)
    rise, first, second = new.value - old.value, old.slope * span, new.slope * span
    # The condition of Fritsch and Carlson (1980) for a monotone cubic.
    monotone = (first * rise >= 0) & (second * rise >= 0) & (xp.maximum(abs(first), abs(second)) <= 3 * abs(rise))
    bend = abs(first - rise) + abs(second - rise)
    clear_of_zero = xp.minimum(abs(old.value), abs(new.value)) + noise > bend / 2
    return xp.where(crossed, monotone & (abs(rise) < _LARGEST_RISE), monotone | clear_of_zero), monotone


def is_blind(old: Point, new: Point, span: Number) -> Truth:
    """Whether the value stood still though it has a steady slope, which only rounding does."""
    slope = abs(old.slope)
    is_steady = (slope > _SURE_SLOPE) & (abs(new.slope - old.slope) < _NO_CHANGE * slope)
    return is_steady & (abs(new.value - old.value) < _NO_CHANGE * slope * span)


def heed_features(
    space: Space, point: Point, old: Offsets, new: Offsets, moved: Truth, step: Number
) -> tuple[Point, Offsets, Number]:
    """The point and its offsets in the weights that suit the features nearby, and a step that stops short of them."""
    xp = array_library(step)
    # An offset is flat on the very top of a peak, so weights fade slowly.
    weights = xp.maximum(xp.maximum(new.weights, old.weights / 2), space.weights)
    offsets = Offsets(*(xp.where(moved, *pair) for pair in zip(new._replace(weights=weights), old, strict=True)))
    factor = xp.where(moved, 1 / space._replace(weights=weights).length(point.tangent), 1)
    offsets = offsets._replace(slopes=offsets.slopes * factor)
    return point.stretched(factor), offsets, xp.minimum(step, longest_approach(offsets))


def has_passed(space: Space, route: Route, watched: Bool[Either, "unknown 1"], point: Point) -> Truth:
    """Whether the watched coordinate has reached the route's box, and the curve is on its way out again."""
    leaving = ((point.at > route.high) & (point.tangent > 0)) | ((point.at < route.low) & (point.tangent < 0))
    return (watched & (point.at >= route.low)).any(0) & (space.logarithmic & leaving).any(0)


def longest_step(space: Space, route: Route, old: Point, new: Point, span: Number) -> Number:
    xp = array_library(span)
    bend = abs(new.value - old.value - old.slope * span) + abs(new.slope - old.slope) * span
    # A coordinate that stands still, as an invader does while it drives out the resident, need not be remote.
    remote = ((abs(new.at) > _REMOTE) | (abs(new.tangent) < _STILL) | ~space.logarithmic).all(0)
    featureless = remote & (bend < by_precision(*_STRAIGHT))
    close = route.step * xp.where(featureless | (new.value < HOPELESS), _HURRY, 1)
    to_box = xp.where(space.logarithmic, xp.maximum(route.low - new.at, new.at - route.high), 0).max(0)
    return xp.maximum(close, xp.minimum(to_box, 2 * LONG_STEP))


def cubic_roots(flow: Flow, old: Point, new: Point, span: Float[Either, "slot lane"]) -> Vector:
    """Where the cubic of each bracket crosses zero, by bisection."""

    def cubic(share: Number, span: Number, start: Number, end: Number, first: Number, second: Number) -> Number:
        rise = end - start
        bulge = (1 - share) * (first * span - rise) - share * (second * span - rise)
        return start + share * (rise + (1 - share) * bulge)

    def halve(state: tuple[Number, float]) -> tuple[Number, float]:
        share, move = state
        before = cubic(share, span, old.value, new.value, old.slope, new.slope) * new.value < 0
        return share + flow.xp.where(before, move, -move).astype(share.dtype), move / 2

    share, _ = flow.loop(lambda state: state[1] > _BISECTED, halve, (flow.xp.full_like(span, 0.5), 0.25))
    return cubic(share[:, None], span[:, None], old.at, new.at, old.tangent, new.tangent)
