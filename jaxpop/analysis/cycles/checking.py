"""Solves an orbit on ever finer grids until two agree, and differentiates it by the parameters.

The derivative of a solution of u = F(u, p) is given by the implicit function theorem: (I − F') du/dp = ∂F/∂p, with
∂F/∂p from finite differences.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles import floquet, jumps, measures, newton
from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles.adaptation import CUT_MARGIN, cut_births, marks
from jaxpop.analysis.cycles.equations import Evaluation, evaluate, on_ramps
from jaxpop.analysis.cycles.floquet import Multipliers
from jaxpop.analysis.cycles.measures import Measures
from jaxpop.analysis.cycles.newton import FINE, ROUGH, Linear, System
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.core.seasons import event_limits, limit_message
from jaxpop.core.validity import admissible
from jaxpop.errors import InputError
from jaxpop.numerics.flow import HOST

# The differences allowed between two grids, of which the finer has twice the spans and is the one reported.
PERIOD_TOLERANCE, MEAN_TOLERANCE, RANGE_TOLERANCE, MULTIPLIER_TOLERANCE = 1e-5, 2e-5, 3e-4, 1e-3
_LEAST_SIZE = 1e-2  # of a total's peak: the error of a smaller value is taken relative to this
_CLEAR_LEAD = 1.05  # the first multiplier is compared only if it is so far above the bound on those not listed
_MARGINAL = 1e-6  # a multiplier so near the unit circle decides nothing, however well the grids agree
_MOST_SPANS = 300
_MISPLACED = 2.0  # the excess of a solution whose edges did not find their places
_MOST_REGRIDS = 5  # on one level, for the edges that depend on the solution to find their places
# Of a parameter, for central differences of the equations. On a grid with ramps a crossing must stay in its short span.
_STEPS, _STEPS_ON_RAMPS = (1e-5,), (1e-9, 1e-10)
_SIZE_OF_ZERO = 0.1  # what those are shares of, for a parameter that is zero
# The offsets and weights of differences of second order: central, forward and backward.
_STENCILS: tuple[tuple[tuple[int, ...], tuple[float, ...]], ...] = (
    ((1, -1), (0.5, -0.5)),
    ((0, 1, 2), (-1.5, 2, -0.5)),
    ((0, -1, -2), (1.5, -2, 0.5)),
)


class Checked(NamedTuple):
    evaluation: Evaluation
    linear: Linear  # with a ramp at each jump that moves
    is_placed: bool  # whether the edges that depend on the solution are where they belong
    measures: Measures
    multipliers: Multipliers
    excess: float = np.inf  # the largest difference from the grid before, as a multiple of its tolerance
    multiplier_error: float = np.inf

    @property
    def orbit(self) -> Orbit:
        return self.evaluation.orbit

    @property
    def stable(self) -> bool | None:
        leading = self.multipliers.moduli.max(initial=0)
        is_marginal = abs(leading - 1) <= max(self.multiplier_error, _MARGINAL)
        may_hide_unstable = self.multipliers.above >= 1 > leading
        if is_marginal or may_hide_unstable or not self.is_placed:
            return None
        return bool(leading < 1)


def require_valid_events(evaluation: Evaluation) -> None:
    model = evaluation.orbit.model
    for rate, fault in zip(event_limits(model), np.atleast_1d(evaluation.lives.faults), strict=False):
        if fault:
            raise InputError(limit_message(model, rate, "on a periodic solution the value leaves its range"))


def refined(evaluation: Evaluation, factor: int) -> Orbit:
    """With so many spans in place of each, and with edges where its cohorts now cross thresholds."""
    orbit, grid = replace(evaluation.orbit, blurred=()), evaluation.orbit.grid
    if not marks(evaluation):
        return orbit.on(grid.halved()) if factor == 2 else orbit
    demand = grids.even_demand(factor * grid.spans // grid.laps, grid.anchors)
    return orbit.on(grids.build(demand, grid.anchors, grid.laps, marks(evaluation)))


def _cuts_have_edges(evaluation: Evaluation) -> bool:
    wanted = cut_births(evaluation) - CUT_MARGIN
    return bool((abs(grids.apart(wanted[:, None], evaluation.orbit.grid.edges)).min(1) < CUT_MARGIN / 2).all())


def _solved(evaluation: Evaluation, factor: int) -> Checked | None:
    """On a grid that is finer by a factor, and is built again until its edges fit the solution."""
    for attempt in range(_MOST_REGRIDS):
        guess = refined(evaluation, 1 if attempt else factor)
        has_jumps = guess.has_loose_jumps and jumps.loose_edges(guess.grid).size
        found = jumps.correct(guess) if has_jumps else newton.correct(guess, FINE, jacobians=4)
        if found is None:
            return None
        evaluation, is_placed = found if isinstance(found, tuple) else (found, jumps.have_edges(found))
        if is_placed := is_placed and _cuts_have_edges(evaluation):
            break
    orbit = evaluation.orbit
    has_ramps = is_placed and has_jumps
    if (linear := newton.linearise(jumps.with_ramps(orbit) if has_ramps else orbit, None, FINE.accuracy)) is None:
        return None
    is_placed &= jumps.cross_on_approach(linear.evaluation)
    multipliers = floquet.multipliers(linear.evaluation, FINE.accuracy)
    return Checked(evaluation, linear, is_placed, measures.measure(orbit), multipliers)


def _compared(fine: Checked, coarse: Checked) -> Checked:
    """With its errors, and only those multipliers that both grids agree on."""
    new, old, (values, above) = fine.measures, coarse.measures, fine.multipliers
    floor, ends = _LEAST_SIZE * new.sizes, np.array([new.least, new.greatest])
    ranges = abs(ends - [old.least, old.greatest]) / np.maximum(abs(ends), floor)
    gaps = abs(values[:, None] - np.append(coarse.multipliers.values, np.inf)).min(1) / np.maximum(abs(values), 1)
    has_clear_lead = values.size and abs(values[0]) > _CLEAR_LEAD * max(above, coarse.multipliers.above)
    leading = float(gaps[0]) if has_clear_lead else 0.0
    excess = max(
        abs(new.period / old.period - 1) / PERIOD_TOLERANCE,
        (abs(new.mean - old.mean) / np.maximum(abs(new.mean), floor)).max() / MEAN_TOLERANCE,
        ranges.max() / RANGE_TOLERANCE,
        leading / MULTIPLIER_TOLERANCE,
        0 if fine.is_placed else _MISPLACED,
    )
    count = int(np.cumprod((gaps < MULTIPLIER_TOLERANCE) | (abs(values) > 1) | (gaps == leading)).sum())
    kept = Multipliers(values[:count], max(above, float(abs(values[count:]).max(initial=0))))
    return fine._replace(multipliers=kept, excess=float(excess), multiplier_error=leading)


def check(orbit: Orbit) -> Checked | None:
    """None if the orbit turns out to be no solution."""
    best: Checked | None = None
    evaluation = evaluate(orbit, ROUGH.accuracy)
    while found := _solved(evaluation, 2 if best else 1):
        best, evaluation = _compared(found, best) if best else found, found.evaluation
        is_finest = 2 * found.orbit.grid.spans > _MOST_SPANS * orbit.grid.laps and np.isfinite(best.excess)
        if best.excess <= 1 or is_finest:
            break
    if best:
        require_valid_events(best.linear.evaluation)
    return best


def _stencil(orbit: Orbit, name: str, share: float) -> list[tuple[Orbit, float]]:
    """Orbits at nearby parameters, each with its weight in a derivative of second order."""
    step = share * (abs(float(orbit.params[name])) or _SIZE_OF_ZERO)

    def moved(offset: float) -> Orbit | None:
        params = orbit.params | {name: orbit.params[name] + offset}
        return orbit.with_params(params) if HOST.call(admissible, orbit.model, params) else None

    for offsets, weights in _STENCILS:
        orbits = [moved(offset * step) for offset in offsets]
        if all(orbits):
            return [(each, weight / step) for each, weight in zip(orbits, weights, strict=True) if each]
    return []


def _by_parameter(linear: Linear, system: System, name: str, share: float) -> Float[np.ndarray, " result"] | None:
    """One column of `sensitivities`. None if no difference can be taken with this step."""
    orbit, laps = linear.evaluation.orbit, linear.evaluation.lives.count
    stencil = _stencil(orbit, name, share)
    nearby = [evaluate(each, linear.accuracy, laps=laps) for each, _ in stencil]
    if not (stencil and all(map(jumps.cross_on_approach, nearby))):
        return None
    weights = np.array([weight for _, weight in stencil])
    images = np.array([each.image for each in nearby])
    shift = system.solve(on_ramps(orbit, weights @ (images - images[0])))
    direct = np.array([[each.period, *measures.means(each)] for each, _ in stencil])
    through_unknowns = np.append(orbit.period * shift[-2], measures.mean_changes(orbit, linear.scales * shift[:-2]))
    return weights @ (direct - direct[0]) + through_unknowns


def sensitivities(found: Checked, names: tuple[str, ...]) -> Float[np.ndarray, "result name"]:
    """Of the period and then of each mean, by the implicit function theorem. NaN where coinciding jumps would part."""
    linear, orbit = found.linear, found.linear.evaluation.orbit
    phase = None if orbit.model.period else newton.phase_of(orbit)
    system = System(orbit, linear.matrix, linear.scales, phase, normal=None)
    slopes = np.full((1 + len(orbit.model.outputs), len(names)), np.nan)
    for column, name in enumerate(names if found.is_placed else ()):
        for share in _STEPS_ON_RAMPS if orbit.grid.ramps else _STEPS:
            if (own := _by_parameter(linear, system, name, share)) is not None:
                slopes[:, column] = own
                break
    return slopes
