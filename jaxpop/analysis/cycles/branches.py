"""Branches of periodic solutions along a parameter: from Hopf points, or all those of a seasonal model.

Each is followed by the continuation of `curves`, and `specials` locates the bifurcations between its nodes. Seasonal
branches start from searches at a few values of the parameter, from the points at which extinction loses its stability,
and from period doublings.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxpop import progress
from jaxpop.analysis.bifurcation.family import Axis
from jaxpop.analysis.cycles import autonomous, checking, seasonal, specials
from jaxpop.analysis.cycles.curves import Curve, Node, Parameter
from jaxpop.analysis.cycles.measures import Measures, measure
from jaxpop.analysis.cycles.newton import ROUGH, Shift
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.cycles.resonance import FIRST_AMPLITUDE, amplitude, displaced, resonance
from jaxpop.analysis.cycles.specials import Special
from jaxpop.analysis.cycles.support import require_branches
from jaxpop.analysis.periodic.demography import rare_offspring
from jaxpop.core.model import Model, Params

_INSIDE = 1e-6  # of the range. A branch ends so far within it, since jumps in time often coincide at its very ends
_STEPS_ACROSS = 16  # at least, from one end of the range to the other
_FADED = 1e-4  # of its largest abundance on a branch, at which something counts as gone
# A branch is given up after so many nodes, at such an abundance, or once its period has grown by this factor.
_MOST_NODES, _MOST_ABUNDANT, _MOST_SLOWING = 400, 1e24, 100
_SHARPEST_TURN = 0.35  # radians in one step

# Lengths along a branch, in the units of `curves`.
_STEP_FROM_SEED, _STEP_FROM_RARE = 0.1, 1.0  # the first
_LONGEST_STEP, _LONGEST_SWINGING = 2.0, 0.4  # the second for cycles that surround another solution
_STEP_PER_AMPLITUDE = 0.7  # at most: a cycle that shrinks must not step through the solution that it surrounds
_AT_EDGE, _LEAST_REACH = 2e-3, 1e-3  # in the parameter: left to go when a branch ends, and always allowed to a step

# Differences within which a branch has met something known.
_SAME_AS_SEED = 1e-3  # relative, in the measures
_SAME_ONSET = 0.05  # the share of the range, plus the change in the period's logarithm
_SAME_THRESHOLD = 5e-3  # the share of the range

_ROOT_TOLERANCE = 1e-10  # of the range, for where extinction changes its stability
_SEED_OFFSET = 0.81  # so that searches are at no round value, where jumps in time might coincide


class Row(NamedTuple):
    parameter: float
    measures: Measures
    stable: bool


def _along_parameter(size: int) -> Shift:
    return np.eye(1, size, size - 1)[0]


@dataclass
class Branches:
    """What has been found so far."""

    axis: Axis
    rows: list[list[Row]] = field(default_factory=list)
    specials: list[Special] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    seeds: list[Orbit] = field(default_factory=list)  # solutions that no branch has passed through yet

    @property
    def control(self) -> Parameter:
        return Parameter(self.axis)

    @property
    def curve(self) -> Curve:
        return Curve(self.control, ROUGH, sharpest=_SHARPEST_TURN)

    def _parameter(self, orbit: Orbit) -> float:
        return float(orbit.params[self.axis.name])

    def _row(self, node: Node) -> Row:
        checking.require_valid_events(node.linear.evaluation)
        stable = bool(node.multipliers.moduli.max(initial=node.multipliers.above) < 1)
        return Row(self._parameter(node.orbit), measure(node.orbit), stable)

    def _to_edge(self, node: Node) -> float:
        return self.control.distance_to(node.orbit, 1 - _INSIDE if node.tangent[-1] > 0 else _INSIDE)

    def _longest(self, node: Node, swings: bool) -> float:
        slope = abs(node.tangent[-1]) + 1e-12
        across = self.control.distance_to(node.orbit, 1) - self.control.distance_to(node.orbit, 0)
        longest = min(across / _STEPS_ACROSS, max(abs(self._to_edge(node)), _LEAST_REACH)) / slope
        if swings:
            return min(longest, _LONGEST_SWINGING, _STEP_PER_AMPLITUDE * amplitude(node.orbit))
        return min(longest, _LONGEST_STEP)

    def _passes_seed(self, one: Node, other: Node, own: Orbit | None) -> bool:
        """Strikes off the seeds between two nodes, and says if the branch's own is among them."""
        for target in {self.control.value(seed) for seed in (*self.seeds, *filter(None, [own]))}:
            for found in map(measure, self.curve.passes(one, other, target)):

                def is_it(seed: Orbit, found: Measures = found, target: float = target) -> bool:
                    return self.control.value(seed) == target and found.resembles(measure(seed), _SAME_AS_SEED)

                self.seeds = [seed for seed in self.seeds if not is_it(seed)]
                if own and is_it(own):
                    return True
        return False

    def one_way(self, first: Node, step: float, swings: bool, own: Orbit | None = None) -> tuple[list[Row], str]:
        """The rows from a node on, and how they end: at the "edge", "closed", "shrunk", "faded" or "lost".

        `swings` is for cycles that surround another solution, and `own` is the seed at which the branch would close.
        """
        rows, last, members = [self._row(first)], first, seasonal.members(first.orbit)
        peaks = np.array([seasonal.abundance(first.orbit, each) for each in members])
        for count, node in enumerate(self.curve.walk(first, step, lambda node: self._longest(node, swings))):
            progress.note(f"cycles at {self.axis.name} = {self._parameter(node.orbit):.4g}")
            for special in specials.between(self.curve, last, node, self.notes):
                if 0 <= self.control.share(special.orbit) <= 1:
                    self.specials.append(special)
                    stable = rows[-1].stable or self._row(node).stable
                    rows.append(Row(self._parameter(special.orbit), special.measures, stable))
            if self._passes_seed(last, node, own if count > 1 else None):
                return [*rows, rows[0]], "closed"
            is_at_edge = self._to_edge(node) * np.sign(node.tangent[-1]) < _AT_EDGE
            if is_at_edge or not 0 < self.control.share(node.orbit) < 1:
                guess = self.control.moved(node.orbit, self._to_edge(node))
                end = guess and self.curve.node(guess, _along_parameter(node.tangent.size), adapts=False)
                return [*rows, self._row(end or node)], "edge"
            rows.append(self._row(node))
            sizes = np.array([seasonal.abundance(node.orbit, each) for each in members])
            peaks = np.maximum(peaks, sizes)
            if (sizes < _FADED * peaks).any():
                return rows, "faded"
            if swings and amplitude(node.orbit) < min(FIRST_AMPLITUDE / 2, amplitude(last.orbit)):
                return rows, "shrunk"
            has_slowed = node.orbit.period > _MOST_SLOWING * first.orbit.period
            if count > _MOST_NODES or sizes.max() > _MOST_ABUNDANT or has_slowed:
                break
            last = node
        self.notes.append(
            f"A branch of cycles could not be followed beyond {self.axis.name} = {rows[-1].parameter:.6g}."
        )
        return rows, "lost"

    def leave(self, bases: list[Orbit]) -> None:
        """Follows the cycles that grow out of solutions with a neutral oscillation in the first harmonic."""
        while bases:
            base, first = bases.pop(0), None
            if found := resonance(base):
                guesses = (displaced(base, found.shift, size) for size in FIRST_AMPLITUDE / np.array([1, 4, 16]))
                nodes = (self.curve.node(guess, found.shift, jacobians=4) for guess in guesses)
                first = next((node for node in nodes if node and 0 < self.control.share(node.orbit) < 1), None)
            value = self._parameter(base)
            if first is None:
                self.notes.append(f"The cycles that begin at {self.axis.name} = {value:.6g} could not be followed.")
                continue
            rows, end = self.one_way(first, FIRST_AMPLITUDE, swings=True)
            rows.insert(0, Row(value, measure(base), rows[0].stable))
            gaps = [
                abs(self.control.share(each) - self.axis.share(rows[-1].parameter))
                + abs(np.log(each.period / rows[-1].measures.period))
                for each in bases
            ]
            if end == "shrunk" and min(gaps, default=1) < _SAME_ONSET:
                base = bases.pop(int(np.argmin(gaps)))
                rows.append(Row(self._parameter(base), measure(base), rows[-1].stable))
            self.rows.append(rows)

    def through(self, seed: Orbit) -> None:
        """Follows the branch through a solution, both ways."""
        heading = _along_parameter(seed.layout.size + 2)
        if (node := self.curve.node(seed, heading, jacobians=4)) is None:
            self.notes.append(f"A branch could not be started at {self.axis.name} = {self._parameter(seed):.6g}.")
            return
        rows, end = self.one_way(node, _STEP_FROM_SEED, swings=False, own=seed)
        if end != "closed":
            rows[:1] = self.one_way(replace(node, tangent=-node.tangent), _STEP_FROM_SEED, swings=False)[0][::-1]
        self.rows.append(rows)


def from_hopf_points(
    model: Model, params: Params, axis: Axis, points: Iterable[tuple[float, dict[str, float], float]]
) -> Branches:
    """Each point is its parameter, every total, and its frequency."""
    found = Branches(axis)
    bases = [
        autonomous.at_rest(model, params | {axis.name: np.float64(at)}, totals, frequency)
        for at, totals, frequency in points
    ]
    found.leave(bases)
    return found


def _extinction(found: Branches, model: Model, params: Params, samples: int) -> list[Orbit]:
    """Adds the branch with no population, and returns its branch points."""
    from scipy.optimize import brentq

    def at(share: float) -> Params:
        return params | {found.axis.name: np.float64(found.axis.value(share))}

    def surplus(share: float) -> float:
        """Of the sign of R0 − 1, and bounded."""
        return float(np.tanh(np.log(rare_offspring(model, at(share))) / 4))

    shares = np.linspace(_INSIDE, 1 - _INSIDE, samples)
    surpluses = np.array([surplus(share) for share in shares])
    if (surpluses == 1).all() and not seasonal.is_closed(seasonal.vacant(model, at(0.5))):
        return []
    if np.isnan(surpluses).any():
        found.notes.append("The stability of extinction is undecided on part of the range, and is shown as not stable.")
    crossed = np.flatnonzero(surpluses[:-1] * surpluses[1:] < 0)
    roots = [brentq(surplus, shares[index], shares[index + 1], xtol=_ROOT_TOLERANCE) for index in crossed]
    states = sorted([*zip(shares, surpluses < 0, strict=True), *((root, True) for root in roots)])
    orbits = {share: seasonal.vacant(model, at(share)) for share, _ in states}
    found.rows.append(
        [Row(float(found.axis.value(share)), measure(orbits[share]), bool(stable)) for share, stable in states]
    )
    found.specials += [Special("branch", orbits[root], measure(orbits[root])) for root in roots]
    return [orbits[root] for root in roots]


def of_seasons(model: Model, params: Params, axis: Axis, samples: int) -> Branches:
    require_branches(model)
    found = Branches(axis)
    thresholds = _extinction(found, model, params, samples)
    count = max(samples // 4, 3)
    for share in (np.arange(count) + _SEED_OFFSET) / count:
        found.seeds += seasonal.solutions(model, params | {axis.name: np.float64(axis.value(share))}, found.notes)
    while found.seeds:
        found.through(found.seeds.pop())
    for vacant in thresholds:
        ends = [rows[end] for rows in found.rows[1:] for end in (0, -1)]
        if not any(abs(axis.share(row.parameter) - found.control.share(vacant)) < _SAME_THRESHOLD for row in ends):
            starts = [
                seasonal.first_node(found.curve, vacant, species, boosted=False) for species in range(len(model.births))
            ]
            found.rows += [found.one_way(node, _STEP_FROM_RARE, swings=False)[0] for node in starts if node]
    for laps in (1, 2):
        flips = [
            each.orbit for each in found.specials if each.type == "period_doubling" and each.orbit.grid.laps == laps
        ]
        found.leave([seasonal.doubled(orbit) for orbit in flips])
    return found
