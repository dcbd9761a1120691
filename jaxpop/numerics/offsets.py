"""Keeps a walk along a curve from stepping over narrow features of its equations.

Each feature has an offset: a smooth function that gives its distance in units of its width. Steps close in on the zero
of every offset geometrically, and pass it slowly. A feature can also bend the curve itself into a hairpin. So beside
one, the coordinates that move its offset weigh more in the length of a step, which opens the hairpin out.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxpop.numerics.arrays import Either, array_library

Vector = Float[Either, "unknown lane"]
Number = Float[Either, " lane"]
PerFeature = Float[Either, "feature lane"]

_APPROACH = 0.75  # the share of the way to a feature that one step may cover, beside one of its widths
_PASSAGE = 4.0  # the widths that a step across a feature may span
_NEAR = 50.0  # widths. Farther off, an offset adds weight only if it changes faster than
_GENTLE = 3.0  # this power of a coordinate


class Offsets(NamedTuple):
    """At one point of the curve."""

    values: PerFeature
    slopes: PerFeature  # along the curve
    weights: Vector  # of the coordinates, in the length of the next step

    @property
    def is_at_a_feature(self) -> Bool[Either, " lane"]:
        return (abs(self.values) < _NEAR).any(0)


def offsets_at(
    values: PerFeature,
    gradients: Float[Either, "feature unknown lane"],
    shift: Vector,
    tangent: Vector,
    raised: Bool[Either, "unknown 1"],
) -> Offsets:
    """At a point that lies `shift` from where they were evaluated. One that overflows is far from its feature.

    The coordinate that the walk raises gains no weight: a hairpin doubles back in it.
    """
    xp = array_library(values, shift)
    gradients = xp.where(xp.isfinite(gradients), gradients, 0)
    values = xp.where(xp.isnan(values), xp.inf, values) + (gradients * shift).sum(1)
    steepness = abs(gradients) / (1 + abs(values))[:, None]
    weights = 2 * (steepness - _GENTLE * (abs(values) > _NEAR)[:, None]).max(0)
    return Offsets(values, (gradients * tangent).sum(1), xp.where(raised, 0, xp.maximum(weights, 0)))


def leaps_a_feature(old: Offsets, new: Offsets, span: Number, move: Vector) -> Bool[Either, " lane"]:
    """Whether an offset has changed sign, or has been at its least, in a step that is too long to show its feature."""
    xp = array_library(span)
    has_turned = (old.values * old.slopes < 0) & (new.values * new.slopes > 0)
    change = xp.maximum(abs(new.values - old.values), span * xp.maximum(abs(old.slopes), abs(new.slopes)))
    is_long = change > xp.minimum(abs(old.values), abs(new.values)) + _PASSAGE
    lands_blindly = (abs(move) * new.weights > _PASSAGE).any(0)  # on a flank, where it may face the wrong way
    return lands_blindly | (is_long & (has_turned | (old.values * new.values < 0))).any(0)


def longest_approach(offsets: Offsets) -> Number:
    """The longest step that falls well short of every feature ahead."""
    xp, (values, slopes, _) = array_library(offsets.values), offsets
    return xp.where(values * slopes < 0, (_APPROACH * abs(values) + 1) / abs(slopes), xp.inf).min(0)
