"""Pseudo-arclength continuation of n equations in n + 1 unknowns, run from Python."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.numerics.precision import by_precision

System = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # values and Jacobian
_MAX_POINTS = 3000


class Node(NamedTuple):
    at: np.ndarray
    tangent: np.ndarray


class Curve:
    """`weights` make the unknowns comparable: a step moves their weighted values by at most `longest`."""

    def __init__(
        self, system: System, weights: np.ndarray, longest: Callable[[Node], float], tolerance: float = 0
    ) -> None:
        self.system, self.weights, self.longest = system, weights, longest
        self.tolerance = tolerance or by_precision(1e-8, 1e-3)

    def distance(self, one: np.ndarray, other: np.ndarray) -> float:
        return float(np.linalg.norm(self.weights * (one - other)))

    def correct(self, guess: np.ndarray, direction: np.ndarray, reach: float = np.inf) -> Node | None:
        """The point of the curve in the plane through the guess that is normal to the direction."""
        at = guess
        for _ in range(10):
            values, jacobian = self.system(at)
            matrix = np.vstack([jacobian, direction * self.weights**2])
            scale = abs(matrix).max(1, keepdims=True)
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
        from scipy.optimize import brentq

        def along(share: float) -> float:
            node = one if share == 0 else other if share == 1 else self.between(one, other, share)
            return np.nan if node is None else test(node)

        try:
            return self.between(one, other, brentq(along, 0, 1, xtol=self.tolerance / 100))
        except (ValueError, RuntimeError):
            return None

    def walk(
        self, start: Node, room: Callable[[Node], float], visit: Callable[[Node], Node] = lambda node: node
    ) -> tuple[list[Node], str]:
        """Follow the tangent until the `room` left is negative ("edge"), the curve is "closed", or it is "lost"."""
        nodes, step = [start], self.longest(start) / 4
        while len(nodes) < _MAX_POINTS and step > 10 * self.tolerance:
            last = nodes[-1]
            node = self.correct(last.at + step * last.tangent, last.tangent, step / 2)
            turn = np.inf if node is None else self.distance(node.tangent, last.tangent)
            if node is None or (turn > 0.25 and step > 1e4 * self.tolerance):
                step /= 2
                continue
            if room(node) < 0:
                edge = self.locate(last, node, room) if room(last) > 0 else None
                return nodes + [edge] * (edge is not None), "edge"  # type: ignore[list-item]
            if len(nodes) > 3 and self.passes(last, node, start.at):
                return [*nodes, start], "closed"
            nodes.append(visit(node))
            step = min(step * (1.6 if turn < 0.12 else 1), self.longest(node))
        return nodes, "lost"

    def passes(self, one: Node, other: Node, point: np.ndarray) -> bool:
        """Whether the piece of the curve between two neighbouring nodes goes through a point."""
        chord, span = other.at - one.at, self.distance(one.at, other.at)
        share = np.sum(self.weights**2 * (point - one.at) * chord) / max(span**2, 1e-300)
        if not -0.01 <= share <= 1.01 or self.distance(one.at + share * chord, point) > span / 10 + 1e-5:
            return False
        node = self.between(one, other, share)
        return node is not None and self.distance(node.at, point) < span / 300 + 1e3 * self.tolerance

    def through(
        self, start: Node, room: Callable[[Node], float], visit: Callable[[Node], Node] = lambda node: node
    ) -> tuple[list[Node], set[str]]:
        """The whole curve through a node, and how it ends."""
        ahead, end = self.walk(start, room, visit)
        if end == "closed":
            return ahead, {end}
        behind, other_end = self.walk(Node(start.at, -start.tangent), room, visit)
        return [Node(node.at, -node.tangent) for node in behind[:0:-1]] + ahead, {end, other_end}
