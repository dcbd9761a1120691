"""Solves an orbit on ever finer grids until two agree, and differentiates it by the parameters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles import floquet, measures, newton
from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles.adaptation import marks
from jaxpop.analysis.cycles.equations import Evaluation, evaluate
from jaxpop.analysis.cycles.floquet import Multipliers
from jaxpop.analysis.cycles.measures import Measures
from jaxpop.analysis.cycles.newton import FINE, ROUGH, Linear, System
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.cycles.splines import JUMP
from jaxpop.core.seasons import event_limits, limit_message
from jaxpop.core.validity import admissible
from jaxpop.errors import InputError
from jaxpop.numerics.flow import HOST

# The differences allowed between two grids, of which the finer has twice the spans and is the one reported.
PERIOD_TOLERANCE, MEAN_TOLERANCE, RANGE_TOLERANCE, MULTIPLIER_TOLERANCE = 1e-5, 2e-5, 3e-4, 1e-3
_MOST_SPANS = 300
_JUMP_TOLERANCE = 2e-7  # of a period, between an edge and the jump that it is meant for
_STEP = 1e-5  # of a parameter, for central differences of the equations


class Checked(NamedTuple):
    linear: Linear
    measures: Measures
    multipliers: Multipliers
    excess: float = np.inf  # the largest difference from the grid before, as a multiple of its tolerance
    multiplier_error: float = np.inf

    @property
    def orbit(self) -> Orbit:
        return self.linear.evaluation.orbit

    @property
    def stable(self) -> bool | None:
        leading = self.multipliers.moduli.max(initial=0)
        if self.multipliers.above >= 1 > leading or abs(leading - 1) <= max(self.multiplier_error, 1e-6):
            return None
        return bool(leading < 1)


def require_valid_events(evaluation: Evaluation) -> None:
    model = evaluation.orbit.model
    for rate, fault in zip(event_limits(model), np.atleast_1d(evaluation.lives.faults), strict=False):
        if fault:
            raise InputError(limit_message(model, rate, "on a periodic solution the value leaves its range"))


def refined(evaluation: Evaluation, factor: int) -> Orbit:
    """With so many spans in place of each, and with edges where its cohorts now cross thresholds."""
    orbit, grid = evaluation.orbit, evaluation.orbit.grid
    if not marks(evaluation):
        return orbit.on(grid.halved()) if factor == 2 else orbit
    return orbit.on(
        grids.build(
            grids.even_demand(factor * grid.spans // grid.laps, grid.anchors),
            grid.anchors,
            grid.laps,
            marks(evaluation),
        )
    )


def _jumps(evaluation: Evaluation) -> list[float]:
    return [time for time, repeats in marks(evaluation) if repeats == JUMP]


def _solved(evaluation: Evaluation, factor: int) -> Checked | None:
    for attempt in range(4):
        guess = refined(evaluation, 1 if attempt else factor)
        used, found = _jumps(evaluation), newton.correct(guess, FINE, jacobians=4)
        if found is None:
            return None
        evaluation = found
        if len(used) == len(_jumps(found)) and np.allclose(used, _jumps(found), rtol=0, atol=_JUMP_TOLERANCE):
            break
    linear = newton.linearise(evaluation.orbit, None, FINE.accuracy)
    if linear is None:
        return None
    return Checked(linear, measures.measure(evaluation.orbit), floquet.multipliers(linear.evaluation, FINE.accuracy))


def _compared(fine: Checked, coarse: Checked) -> Checked:
    """With its errors, and only those multipliers that both grids agree on."""
    new, old, (values, above) = fine.measures, coarse.measures, fine.multipliers
    floor, ends = 1e-2 * new.sizes, np.array([new.least, new.greatest])
    ranges = abs(ends - [old.least, old.greatest]) / np.maximum(abs(ends), floor)
    gaps = abs(values[:, None] - np.append(coarse.multipliers.values, np.inf)).min(1) / np.maximum(abs(values), 1)
    leading = float(gaps[0]) if values.size and abs(values[0]) > 1.05 * max(above, coarse.multipliers.above) else 0.0
    excess = max(
        abs(new.period / old.period - 1) / PERIOD_TOLERANCE,
        (abs(new.mean - old.mean) / np.maximum(abs(new.mean), floor)).max() / MEAN_TOLERANCE,
        ranges.max() / RANGE_TOLERANCE,
        leading / MULTIPLIER_TOLERANCE,
    )
    count = int(np.cumprod((gaps < MULTIPLIER_TOLERANCE) | (abs(values) > 1) | (gaps == leading)).sum())
    kept = Multipliers(values[:count], max(above, abs(values[count:]).max(initial=0)))
    return fine._replace(multipliers=kept, excess=float(excess), multiplier_error=leading)


def check(orbit: Orbit) -> Checked | None:
    """None if the orbit turns out to be no solution."""
    best: Checked | None = None
    evaluation = evaluate(orbit, ROUGH.accuracy)
    while found := _solved(evaluation, 2 if best else 1):
        best, evaluation = _compared(found, best) if best else found, found.linear.evaluation
        is_finest = 2 * found.orbit.grid.spans > _MOST_SPANS * orbit.grid.laps and np.isfinite(best.excess)
        if best.excess <= 1 or is_finest:
            break
    if best:
        require_valid_events(best.linear.evaluation)
    return best


def _stencil(orbit: Orbit, name: str) -> list[tuple[Orbit, float, float]]:
    """Orbits at nearby parameters, each with its offset and its weight in a derivative of second order."""
    step = _STEP * (abs(float(orbit.params[name])) or 0.1)

    def moved(offset: float) -> Orbit | None:
        params = orbit.params | {name: orbit.params[name] + offset}
        return orbit.with_params(params) if HOST.call(admissible, orbit.model, params) else None

    for offsets, weights in [((1, -1), (0.5, -0.5)), ((0, 1, 2), (-1.5, 2, -0.5)), ((0, -1, -2), (1.5, -2, 0.5))]:
        orbits = [moved(offset * step) for offset in offsets]
        if all(orbits):
            return [
                (o, offset * step, weight / step)
                for o, offset, weight in zip(orbits, offsets, weights, strict=True)
                if o
            ]
    return []


def sensitivities(found: Checked, names: tuple[str, ...]) -> Float[np.ndarray, "result name"]:
    """Of the period and then of each mean, by the implicit function theorem. NaN where coinciding jumps would part."""
    linear, orbit = found.linear, found.orbit
    system = System(orbit, linear.matrix, linear.scales, None if orbit.model.period else newton.phase_of(orbit), None)
    slopes = np.full((1 + len(orbit.model.outputs), len(names)), np.nan)
    for column, name in enumerate(names):
        if stencil := _stencil(orbit, name):
            images = [evaluate(each, linear.accuracy, laps=linear.evaluation.lives.count).image for each, *_ in stencil]
            shift = system.solve(np.array([weight for *_, weight in stencil]) @ (images - images[0]))
            results = []
            for each, offset, _ in stencil:
                moved = replace(
                    each,
                    unknowns=each.unknowns + offset * linear.scales * shift[:-2],
                    period=each.period * np.exp(offset * shift[-2]),
                )
                results.append(np.append(moved.period, measures.means(moved)))
            slopes[:, column] = np.array([weight for *_, weight in stencil]) @ (results - results[0])
    return slopes
