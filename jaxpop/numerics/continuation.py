"""Pseudo-arclength continuation of n equations F(x) = 0 in n + 1 unknowns, run from Python.

A step predicts x + h t along the unit tangent t. Newton's method then corrects it, within the plane through that
prediction which is normal to t. The step h is halved where that fails or the tangent turns too far.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.numerics.bracketing import root_between
from jaxpop.numerics.precision import by_precision

Point = Float[np.ndarray, " unknown"]
# It gives the values and the Jacobian.
System = Callable[[Point], tuple[Float[np.ndarray, " equation"], Float[np.ndarray, "equation unknown"]]]

_MAX_POINTS = 3000
_NEWTON_STEPS = 10  # a correction that needs more is cheaper to retry from a shorter step
_TOLERANCE = (1e-8, 1e-3)  # of the last correction, in float64 and in float32
# In radians. Smaller turns are less likely to leap to a neighbouring curve, and take more steps.
_MOST_TURN, _EASY_TURN, _GROWTH = 0.25, 0.12, 1.6  # below the second, the step grows by the third
# In multiples of the tolerance.
_SHORTEST_STEP = 10  # below which the curve is lost
_CORNER_STEP = 1e4  # below which any turn is taken for a corner of the curve, and accepted
_SAME_POINT = 1e3
# A point lies on a piece of the curve if it is within the piece's length over the first from its chord, and over the
# second from the curve itself. Looser limits would take a neighbouring branch for this one.
_OFF_CHORD, _OFF_CURVE = 10, 300
_NEAR_ENOUGH = 1e-5  # to the chord of a piece of any length
_PAST_ENDS = 0.01  # the share of a chord by which a point may lie beyond it
_FINER_SHARE = 100  # a test function's zero is placed along its piece so many times more finely than the tolerance


class Node(NamedTuple):
    at: Point
    tangent: Point


class Curve:
    """`weights` make the unknowns comparable: a step moves their weighted values by at most `longest`."""

    def __init__(self, system: System, weights: Point, longest: Callable[[Node], float], tolerance: float = 0) -> None:
        self.system, self.weights, self.longest = system, weights, longest
        self.tolerance = tolerance or by_precision(*_TOLERANCE)

    def distance(self, one: Point, other: Point) -> float:
        return float(np.linalg.norm(self.weights * (one - other)))

    def correct(self, guess: Point, direction: Point, reach: float = np.inf) -> Node | None:
        """The point of the curve in the plane through the guess that is normal to the direction."""
        at = guess
        for _ in range(_NEWTON_STEPS):
            values, jacobian = self.system(at)
            matrix = np.vstack([jacobian, direction * self.weights**2])
            scale = abs(matrix).max(1, keepdims=True)
            # The second right-hand side gives the tangent: J t = 0, with t pointing along the direction.
            sides = np.stack([np.append(-values, 0), np.eye(at.size)[-1]], 1)
            if not (np.isfinite(matrix).all() and np.isfinite(values).all() and scale.all()):
                return None
            try:
                shift, tangent = np.linalg.solve(matrix / scale, sides / scale).T
            except np.linalg.LinAlgError:
                return None
            at = at + shift
            if not self.distance(at, guess) <= reach:
                return None
            if self.distance(shift, 0 * shift) < self.tolerance:
                return Node(at, tangent / np.linalg.norm(self.weights * tangent))
        return None

    def between(self, one: Node, other: Node, share: float) -> Node | None:
        """A point part of the way from one node to the next."""
        span, chord = self.distance(one.at, other.at), other.at - one.at
        bulge = (1 - share) * (one.tangent * span - chord) - share * (other.tangent * span - chord)
        return self.correct(one.at + share * (chord + (1 - share) * bulge), chord, span)

    def locate(self, one: Node, other: Node, test: Callable[[Node], float]) -> Node | None:
        """Where a test function that differs in sign at two neighbouring nodes is zero."""

        def along(share: float) -> float:
            node = one if share == 0 else other if share == 1 else self.between(one, other, share)
            return np.nan if node is None else test(node)

        share = root_between(along, 0.0, 1.0, self.tolerance / _FINER_SHARE)
        return None if share is None else self.between(one, other, share)

    def walk(
        self, start: Node, room: Callable[[Node], float], visit: Callable[[Node], Node] = lambda node: node
    ) -> tuple[list[Node], str]:
        """Follow the tangent until the `room` left is negative ("edge"), the curve is "closed", or it is "lost"."""
        nodes, step = [start], self.longest(start) / 4
        while len(nodes) < _MAX_POINTS and step > _SHORTEST_STEP * self.tolerance:
            last = nodes[-1]
            node = self.correct(last.at + step * last.tangent, last.tangent, step / 2)
            turn = np.inf if node is None else self.distance(node.tangent, last.tangent)
            turns_too_far = turn > _MOST_TURN and step > _CORNER_STEP * self.tolerance
            if node is None or turns_too_far:
                step /= 2
                continue
            if room(node) < 0:
                edge = self.locate(last, node, room) if room(last) > 0 else None
                return nodes + [edge] * (edge is not None), "edge"  # type: ignore[list-item]
            if len(nodes) > 3 and self.passes(last, node, start.at):
                return [*nodes, start], "closed"
            nodes.append(visit(node))
            step = min(step * (_GROWTH if turn < _EASY_TURN else 1), self.longest(node))
        return nodes, "lost"

    def passes(self, one: Node, other: Node, point: Point) -> bool:
        """Whether the piece of the curve between two neighbouring nodes goes through a point."""
        chord, span = other.at - one.at, self.distance(one.at, other.at)
        share = np.sum(self.weights**2 * (point - one.at) * chord) / max(span**2, 1e-300)
        # A loose test against the chord spares most pieces the correction.
        is_beside_chord = -_PAST_ENDS <= share <= 1 + _PAST_ENDS
        if not is_beside_chord or self.distance(one.at + share * chord, point) > span / _OFF_CHORD + _NEAR_ENOUGH:
            return False
        node = self.between(one, other, share)
        return node is not None and self.distance(node.at, point) < span / _OFF_CURVE + _SAME_POINT * self.tolerance

    def through(
        self, start: Node, room: Callable[[Node], float], visit: Callable[[Node], Node] = lambda node: node
    ) -> tuple[list[Node], set[str]]:
        """The whole curve through a node, and how it ends."""
        ahead, end = self.walk(start, room, visit)
        if end == "closed":
            return ahead, {end}
        behind, other_end = self.walk(Node(start.at, -start.tangent), room, visit)
        return [Node(node.at, -node.tangent) for node in behind[:0:-1]] + ahead, {end, other_end}
