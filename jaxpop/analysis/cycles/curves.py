"""Pseudo-arclength continuation of orbits, on grids that adapt along the way.

A step predicts along the tangent, and Newton's method corrects in the plane that is normal to it. Lengths are those of
`newton.metric`, and the next step is set by how far the tangent has turned.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxpop.analysis.bifurcation.family import Axis
from jaxpop.analysis.cycles import floquet, newton
from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles.adaptation import MOST_ROUGH_SPANS, ROUGH_MODE, adapted, is_stale
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.newton import Control, Linear, Phase, Precision, Shift, System
from jaxpop.analysis.cycles.orbit import Orbit

_SHORTEST_STEP = 1e-3
_FORCED_STEP = 20 * _SHORTEST_STEP  # one so short is kept however sharply it turns
_SHORTEN = 2.5  # the divisor of a step that is not kept
_LEAST_GROWTH, _MOST_GROWTH = 0.6, 2.0  # factors on one that is, which aim at half the sharpest turn
_LEAST_TURN = 1e-3  # keeps that factor finite on a straight stretch
# A curve has a corner where a pulse, or a cohort born at an event, meets a threshold just at an event.
# A search whose steps stall so short leaps over it.
_CORNER, _LEAP = 0.05, 0.25
_RANGE = 4.0  # the length that a parameter's whole range counts for. A factor e in the population counts for 1

# Of the predictor. Floors under the square of a relative size, which divides a change to give a rate of growth.
_LEAST_SQUARE, _LEAST_SQUARE_IN_TROUGH = 0.01, 0.25
_MOST_E_FOLDS = 5  # of that growth, in a step of unit length

_MOST_SECANTS = 12  # to locate a point between two nodes
_PASS_TOLERANCE, _TURN_TOLERANCE = 0.03, 1e-2  # of the step between them, for a value of the control and for a turn


@dataclass(frozen=True)
class Parameter:
    """A parameter of the model, as the control of a curve."""

    axis: Axis

    def value(self, orbit: Orbit) -> float:
        return _RANGE * self.axis.share(float(orbit.params[self.axis.name]))

    def share(self, orbit: Orbit) -> float:
        return self.value(orbit) / _RANGE

    def params(self, orbit: Orbit, change: float) -> dict:
        return orbit.params | {self.axis.name: np.float64(self.axis.value((self.value(orbit) + change) / _RANGE))}

    def moved(self, orbit: Orbit, change: float) -> Orbit | None:
        return orbit.with_params(self.params(orbit, change))

    def distance_to(self, orbit: Orbit, share: float) -> float:
        return _RANGE * share - self.value(orbit)


@dataclass(frozen=True)
class Boost:
    """Of one species' newborns, or of one environment variable's growth."""

    index: int

    def value(self, orbit: Orbit) -> float:
        return float(orbit.boosts[self.index])

    def moved(self, orbit: Orbit, change: float) -> Orbit:
        return replace(orbit, boosts=orbit.boosts + change * (np.arange(orbit.boosts.size) == self.index))


class Push:
    """The strength of a periodic forcing, as the control: see `resonance`."""

    def value(self, orbit: Orbit) -> float:
        return orbit.strength

    def moved(self, orbit: Orbit, change: float) -> Orbit:
        return replace(orbit, strength=orbit.strength + change)


@dataclass(frozen=True, eq=False)
class Node:
    """A point of a curve."""

    orbit: Orbit
    tangent: Shift
    linear: Linear
    step: float = 0.0  # from the node before

    @cached_property
    def multipliers(self) -> floquet.Multipliers:
        return floquet.multipliers(self.linear.evaluation, self.linear.accuracy)


def carried(orbit: Orbit, shift: Shift, onto: Orbit) -> Shift:
    """A shift of one orbit, on the grid of another."""
    same = onto.grid.tied is orbit.grid.tied and onto.grid.repeats is orbit.grid.repeats
    return shift if same else np.append(orbit.carried(shift[:-2], onto.grid), shift[-2:])


@dataclass(frozen=True)
class Curve:
    """`phase` is for a curve on which a forcing fixes it. Otherwise each step keeps that of the last orbit."""

    control: Control
    precision: Precision
    phase: Phase | None = None
    sharpest: float = 0.6  # turn of the tangent in one step, in radians

    def _phase(self, orbit: Orbit) -> Phase | None:
        return self.phase if self.phase is not None or orbit.model.period else newton.phase_of(orbit)

    def node(
        self, guess: Orbit, heading: Shift, known: Linear | None = None, adapts: bool = True, jacobians: int = 2
    ) -> Node | None:
        """The point of the curve in the plane through the guess that is normal to the heading."""
        found = newton.correct(guess, self.precision, self.control, heading, self._phase(guess), known, jacobians)
        if found is None:
            return None
        orbit = found.orbit
        if adapts and is_stale(found):
            orbit = adapted(found, ROUGH_MODE, MOST_ROUGH_SPANS)
            heading = carried(found.orbit, heading, orbit)
        linear = newton.linearise(orbit, self.control, self.precision.accuracy)
        if linear and orbit is not found.orbit:
            phase = self._phase(orbit)
            found = newton.correct(orbit, self.precision, self.control, heading, phase, linear, jacobians=1)
        if linear is None or found is None:
            return None
        system = System(orbit, linear.matrix, linear.scales, self._phase(orbit), heading)
        tangent = system.solve(np.zeros(orbit.layout.size), along=1.0)
        if not np.isfinite(tangent).all():
            return None
        return Node(found.orbit, tangent / newton.length(orbit, tangent), linear)

    def predict(self, node: Node, step: float) -> Orbit | None:
        """Along the tangent, with each variable's size changed by a factor, since that may run over many decades."""
        orbit, layout, shift = node.orbit, node.orbit.layout, step * node.tangent
        scales = node.linear.scales
        relative = orbit.unknowns / scales
        sizes = layout.means(relative**2)
        growth = layout.means(relative * shift[:-2]) / np.maximum(sizes, _LEAST_SQUARE) * ~orbit.is_logarithm
        growth, deep = growth[layout.variable], layout.series[orbit.crashing]
        growth[deep] = relative[deep] * shift[deep] / np.maximum(relative[deep] ** 2, _LEAST_SQUARE_IN_TROUGH)
        growth = np.clip(growth, -_MOST_E_FOLDS * abs(step), _MOST_E_FOLDS * abs(step))
        unknowns = scales * np.exp(growth) * (relative * (1 - growth) + shift[:-2])
        guess = replace(orbit, unknowns=unknowns, period=orbit.period * np.exp(shift[-2])).closed()
        if (moved := self.control.moved(guess, shift[-1])) or not isinstance(self.control, Parameter):
            return moved
        # The grid cannot follow the parameter, so a new one is built.
        params = self.control.params(guess, shift[-1])
        known = grids.anchors(orbit.model, params, orbit.room)
        if not 0 < known.period < np.inf:
            return None
        grid = grids.build(guess.demand(ROUGH_MODE, MOST_ROUGH_SPANS), known, orbit.grid.laps)
        return replace(guess.on(grid), params=params)

    def ahead(self, node: Node, step: float, adapts: bool = True, extra_jacobians: int = 0) -> Node | None:
        if (guess := self.predict(node, step)) is None:
            return None
        heading = carried(node.orbit, node.tangent, guess)
        known = node.linear if heading is node.tangent else None
        jacobians = 1 + guess.has_loose_jumps + extra_jacobians
        found = self.node(guess, heading, known, adapts, jacobians)
        return found and replace(found, step=step)

    def _leap(self, node: Node) -> Node | None:
        """Past a corner, near which the tangent tells only how the size of each variable changes."""
        orbit, layout = node.orbit, node.orbit.layout
        if not (isinstance(self.control, Boost) and (orbit.has_loose_jumps or shape_of(orbit.model).cuts)):
            return None
        relative = orbit.unknowns / node.linear.scales
        shape = np.where(orbit.is_logarithm[layout.variable], 1, relative)
        growth = layout.means(shape * node.tangent[:-2]) / np.maximum(layout.means(shape**2), _LEAST_SQUARE)
        tangent = np.append(shape * growth[layout.variable], node.tangent[-2:])
        return self.ahead(replace(node, tangent=tangent), _LEAP, extra_jacobians=4)

    def walk(self, node: Node, step: float, longest: Callable[[Node], float]) -> Iterator[Node]:
        """Node after node, until the curve is lost."""
        growth = _MOST_GROWTH
        while (step := min(step, longest(node))) > _SHORTEST_STEP:
            following = self.ahead(node, step)
            turn = np.inf
            if following:
                heading = carried(node.orbit, node.tangent, following.orbit)
                turn = newton.length(following.orbit, following.tangent - heading)
            elif step < _CORNER and (following := self._leap(node)):
                step, turn = _LEAP, self.sharpest
            if following is None or (turn > self.sharpest and step > _FORCED_STEP):
                step, growth = step / _SHORTEN, 1.0
                continue
            yield (node := following)
            wanted = 0.5 * self.sharpest / max(turn, _LEAST_TURN)
            step, growth = step * float(np.clip(wanted, _LEAST_GROWTH, growth)), _MOST_GROWTH

    def locate(
        self, one: Node, other: Node, test: Callable[[Node], float], tolerance: float, after: Node | None = None
    ) -> Node | None:
        """Where a test function that differs in sign at two neighbouring nodes is zero, by regula falsi.

        `after` is a node between them, from which on to look.
        """
        low = (after.step, test(after)) if after else (0.0, test(one))  # each end is a step and the value there
        high, found = (other.step, test(other)), None
        for _ in range(_MOST_SECANTS):
            step = float(np.divide(low[0] * high[1] - high[0] * low[1], high[1] - low[1]))
            settled = found is not None and abs(step - found.step) < tolerance
            if settled or not np.isfinite(step) or (found := self.ahead(one, step, adapts=False)) is None:
                break
            value = test(found)
            shrink = 1 - np.divide(value, high[1])  # the Anderson–Björck factor, for an end that is kept
            low = high if value * high[1] < 0 else (low[0], low[1] * (shrink if shrink > 0 else 0.5))
            high = (step, value)
        return found

    def turn(self, one: Node, other: Node, tolerance: float) -> Node | None:
        """Where the control turns back between two neighbouring nodes, if it does."""
        turns = one.tangent[-1] * other.tangent[-1] < 0
        return self.locate(one, other, lambda node: node.tangent[-1], tolerance) if turns else None

    def passes(self, one: Node, other: Node, target: float = 0.0) -> list[Orbit]:
        """The orbits between two neighbouring nodes at which the control has some value."""

        def excess(node: Node) -> float:
            return self.control.value(node.orbit) - target

        found, tolerance = [], _PASS_TOLERANCE * other.step
        if excess(one) * excess(other) < 0:
            found = [self.locate(one, other, excess, tolerance)]
        elif abs(excess(one)) < abs(one.tangent[-1]) * other.step:
            turn = self.turn(one, other, _TURN_TOLERANCE * other.step)
            if turn and excess(turn) * excess(one) < 0:
                found = [
                    self.locate(one, turn, excess, tolerance),
                    self.locate(one, other, excess, tolerance, after=turn),
                ]
        orbits = []
        for node in filter(None, found):
            if guess := self.control.moved(node.orbit, -excess(node)):
                solution = newton.correct(guess, self.precision, known=node.linear, jacobians=3)
                orbits.append(solution.orbit if solution else guess)
        return orbits
