"""The points of a branch at which a multiplier leaves the unit circle: through 1, through −1, or as a complex pair.

The test function of a fold is the parameter's part of the tangent. That of any other is |μ| − 1, for the multiplier μ
that crosses. Its root is found between two nodes, and then again on finer grids.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jaxpop.analysis.cycles import checking, seasonal
from jaxpop.analysis.cycles.curves import Curve, Node, Parameter, carried
from jaxpop.analysis.cycles.measures import Measures, measure
from jaxpop.analysis.cycles.newton import FINE
from jaxpop.analysis.cycles.orbit import Orbit

PARAMETER_TOLERANCE, _RANGE_SHARE = 2e-5, 0.1  # between two grids, relative to the parameter or this share of its range
_ROUGH_TOLERANCE, _FINE_TOLERANCE = 1e-5, 1e-6  # of a root, in length along the branch
_SECANTS_A_STEP = 50  # on a finer grid, the first secant is so many times shorter than the branch's step
_MOST_SPANS = 200
_UNLISTED = 0.999  # the most that a multiplier counts for if it is not listed, which keeps it inside the circle
_REAL = 1e-3  # a multiplier on the unit circle with a smaller imaginary part is 1 or −1
_STANDSTILL = 1e-5  # on the way to a branch point the parameter moves less than this, and rounding alone turns it


class Special(NamedTuple):
    type: str
    orbit: Orbit
    measures: Measures


def _unstable_count(node: Node) -> int:
    return int((node.multipliers.moduli > 1).sum())


def _past_unit_circle(node: Node, rank: int) -> float:
    moduli, above = node.multipliers.moduli, node.multipliers.above
    return float(moduli[rank] if rank < moduli.size else min(above, _UNLISTED)) - 1


def _slope(node: Node) -> float:
    return float(node.tangent[-1])


def _sharpened(curve: Curve, node: Node, test: Callable[[Node], float], reach: float) -> tuple[Node, bool]:
    """The same point on ever finer grids, and whether two agreed."""
    assert isinstance(curve.control, Parameter)
    axis = curve.control.axis
    curve = replace(curve, precision=FINE)
    while True:
        guess = checking.refined(node.linear.evaluation, 2)
        one = curve.node(guess, carried(node.orbit, node.tangent, guess), adapts=False)
        other = one and curve.ahead(one, reach, adapts=False)
        found = one and other and curve.locate(one, other, test, _FINE_TOLERANCE)
        if not found:
            return node, False
        before, after = (float(each.orbit.params[axis.name]) for each in (node, found))
        scale = max(abs(after), _RANGE_SHARE * abs(axis.slope(axis.share(after))))
        agree = abs(after - before) <= PARAMETER_TOLERANCE * scale
        node = found
        if agree or 2 * node.orbit.grid.spans > _MOST_SPANS * node.orbit.grid.laps:
            return node, agree


def between(curve: Curve, one: Node, other: Node, notes: list[str]) -> list[Special]:
    """Those between two neighbouring nodes, in their order."""
    turns = _slope(one) * _slope(other) < 0 and max(abs(_slope(one)), abs(_slope(other))) > _STANDSTILL
    tests: list[Callable[[Node], float]] = [_slope] * turns
    more_stable, less_stable = sorted((one, other), key=_unstable_count)
    # Without a turn, a multiplier passes through 1 only where something absent starts to invade, or a symmetry breaks.
    may_branch = not turns and bool(one.orbit.model.period or seasonal.invaders(one.orbit))
    for rank in range(_unstable_count(more_stable), _unstable_count(less_stable)):
        value = less_stable.multipliers.values[rank]
        is_real_crossing = value.imag == 0 and (value.real < 0 or may_branch)
        if value.imag > 0 or is_real_crossing:
            tests.append(partial(_past_unit_circle, rank=rank))
    found = []
    for test in tests:
        if (rough := curve.locate(one, other, test, _ROUGH_TOLERANCE)) is None:
            notes.append("The stability of a cycle changes somewhere at a point that could not be located.")
            continue
        node, agree = _sharpened(curve, rough, test, other.step / _SECANTS_A_STEP)
        kind = "cycle_fold"
        if test is not _slope:
            value = node.multipliers.values[abs(node.multipliers.moduli - 1).argmin()]
            kind = "torus" if abs(value.imag) > _REAL else "period_doubling" if value.real < 0 else "branch"
        if not agree:
            notes.append(f"A {kind} point did not reach full accuracy on the finest grid.")
        found.append((rough.step, Special(kind, node.orbit, measure(node.orbit))))
    return [special for _, special in sorted(found, key=lambda each: each[0])]
