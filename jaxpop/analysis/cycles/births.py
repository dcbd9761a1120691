"""The cohorts that enter in one period: those of continuous births, of pulses and of stocking, each in its own lane.

Continuous births B(t) are summed by Gauss quadrature in each span: the cohort at a node t_i with weight w_i starts with
the number B(t_i) w_i.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.cycles.cuts import BIRTHS, COHORTS
from jaxpop.analysis.cycles.kernels import Rates, shape_of
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.periodic.calendar import breeds_continuously, occasions

TRACE = 1e-120  # of each species is always born, so that one that is absent still has lives to perturb
NOBODY = 1e-100  # less than this is only that trace
_SPANS_A_SLICE = 8  # a pulse that is ranked has a group of cohorts for so many spans, and is so refined with the grid

_Size = tuple[Float[np.ndarray, "#stage lane"], Float[np.ndarray, "#stage lane lived"]]  # numbers, and their slopes


class Newborns(NamedTuple):
    """Each lane's cohort as it enters."""

    state: Float[np.ndarray, "row lane"]
    present: Bool[np.ndarray, "stage lane"]
    span: Int[np.ndarray, " lane"]  # −1 in a lane that only fills a group
    share: Float[np.ndarray, " lane"]
    occasion: Int[np.ndarray, " lane"]  # −1 for continuous births
    slopes: Float[np.ndarray, "row lane lived"]  # of the state, by the unknowns

    def taken(self, lanes: Int[np.ndarray, " lane"]) -> "Newborns":
        return Newborns(*(each.take(lanes, min(each.ndim - 1, 1)) for each in self))

    def group_born_in(self, span: int) -> int | None:
        lanes = np.flatnonzero((self.span == span) & (self.occasion < 0))
        return int(lanes[0]) // COHORTS if lanes.size else None


def birth_phases(orbit: Orbit) -> Float[np.ndarray, " lane"]:
    splines = orbit.grid.splines
    phases = splines.edges[:-1, None] + splines.widths[:, None] * BIRTHS.nodes
    return phases.ravel() if breeds_continuously(orbit.model) else np.zeros(0)


def _species(orbit: Orbit) -> list[int]:
    """Of each stage."""
    return [list(orbit.model.births).index(orbit.model.species_of(name)) for name in orbit.model.stages]


def _entering(
    orbit: Orbit,
    phases: Float[np.ndarray, " lane"],
    unit: tuple[Float[np.ndarray, "row lane"], Float[np.ndarray, "row lane lived"]],
    size: _Size,
) -> tuple[Float[np.ndarray, "row lane"], Float[np.ndarray, "row lane lived"]]:
    """A state with its numbers multiplied by a size and by the orbit's boosts. Each comes with its slopes."""
    numbers, (state, slopes) = list(shape_of(orbit.model).numbers), (each.copy() for each in unit)
    gains = (np.exp(orbit.drive(phases)[: orbit.layout.species]) * orbit.present[:, None])[_species(orbit)]
    slopes[numbers] = gains[..., None] * (slopes[numbers] * size[0][..., None] + state[numbers, :, None] * size[1])
    state[numbers] *= gains * size[0] + TRACE
    return state, slopes


def _continuous(orbit: Orbit, rates: Rates, first_stages: Bool[np.ndarray, " stage"]) -> Newborns:
    layout, splines, phases = orbit.layout, orbit.grid.splines, birth_phases(orbit)
    basis = splines.at(phases)

    def by_unknowns(by_values: Float[np.ndarray, "row lane value"]) -> Float[np.ndarray, "row lane lived"]:
        slopes = np.zeros((*by_values.shape[:2], layout.lived))
        slopes[..., layout.series] = by_values[..., None] * basis[:, None]
        return slopes

    durations = orbit.period * (splines.widths[:, None] * BIRTHS.weights).ravel()
    unit = rates.values.newborn, by_unknowns(rates.slopes.newborn)
    births, slopes = rates.values.births[_species(orbit)], by_unknowns(rates.slopes.births[_species(orbit)])
    state, slopes = _entering(orbit, phases, unit, (births * durations, slopes * durations[:, None]))
    spans, shares = np.arange(splines.spans).repeat(COHORTS), np.tile(BIRTHS.nodes, splines.spans)
    return Newborns(state, np.tile(first_stages[:, None], phases.size), spans, shares, np.full(phases.size, -1), slopes)


def _sliced(orbit: Orbit, pulse: Newborns) -> Newborns:
    """A pulse as cohorts at the Gauss nodes of its ranks."""
    count, numbers = max(orbit.grid.spans // (_SPANS_A_SLICE * orbit.grid.laps), 1), list(shape_of(orbit.model).numbers)
    shares = np.tile(BIRTHS.weights / count, count)
    cohorts = pulse.taken(np.zeros(shares.size, int))
    cohorts.state[numbers] *= shares
    cohorts.slopes[numbers] *= shares[:, None]
    return cohorts


def _at_event(orbit: Orbit, rates: Rates, first_stages: Bool[np.ndarray, " stage"], index: int) -> list[Newborns]:
    """The pulse and the stocks that enter on one occasion."""
    model, layout = orbit.model, orbit.layout
    edge, own = layout.occasions[index]
    name, units = occasions(model)[own], np.eye(layout.lived)

    def lane(
        state: Float[np.ndarray, "row occasion"],
        by_values: Float[np.ndarray, "row occasion value"],
        size: _Size,
        present: Bool[np.ndarray, " stage"],
    ) -> Newborns:
        unit = state[:, index, None], by_values[:, index, None] @ units[layout.before[:, index]]
        state, slopes = _entering(orbit, orbit.grid.edges[[edge]], unit, size)
        return Newborns(state, present[:, None], np.array([edge]), np.zeros(1), np.array([index]), slopes)

    lanes, pulses = [], layout.pulses[_species(orbit), index, None]
    if model.events[name].offspring:
        lanes.append(
            lane(rates.values.newborn, rates.slopes.newborn, (orbit.unknowns[pulses], units[pulses]), first_stages)
        )
    stocks = [(event, stock.stage) for event in model.events for stock in model.events[event].stock]
    for (event, stage), state, slopes in zip(stocks, rates.values.stocks, rates.slopes.stocks, strict=True):
        if event == name:
            lanes.append(lane(state, slopes, (np.ones((1, 1)), np.zeros(1)), np.array(list(model.stages)) == stage))
    return [_sliced(orbit, each) for each in lanes] if shape_of(model).hierarchies else lanes


def newborns(orbit: Orbit, at_births: Rates, at_events: Rates) -> Newborns:
    model, shape = orbit.model, shape_of(orbit.model)
    first_stages = np.array([stage.inflow in model.births for stage in model.stages.values()])
    parts = [_continuous(orbit, at_births, first_stages)] if breeds_continuously(model) else []
    parts += [
        lane
        for index, _ in enumerate(orbit.layout.occasions)
        for lane in _at_event(orbit, at_events, first_stages, index)
    ]
    # Empty lanes fill up the last group.
    spare = -sum(part.span.size for part in parts) % COHORTS if parts else COHORTS
    traits = parts[0].state[:, :1] if parts else np.ones((shape.rows, 1))
    nobody, none = np.tile(traits, spare), np.full(spare, -1)
    nobody[list(shape.numbers)] = 0
    slopes = np.zeros((*nobody.shape, orbit.layout.lived))
    parts.append(Newborns(nobody, np.zeros((first_stages.size, spare), bool), none, np.zeros(spare), none, slopes))
    born = Newborns(*(np.concatenate(each, min(each[0].ndim - 1, 1)) for each in zip(*parts, strict=True)))
    if not shape.hierarchies:
        return born
    return born.taken(np.lexsort([born.occasion < 0, born.span, born.span < 0]))  # in the order of birth
