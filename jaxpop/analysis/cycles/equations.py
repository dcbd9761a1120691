"""The equations of a periodic solution, as a fixed point u = F(u).

Given the integrals and the environment over one period, the birth law gives the newborns and `lives` follows them. The
integrals that they make must be the given ones, and the environment must obey its own equations under them. A cycle is
thus a root of the renewal equation, and is found as readily if it is unstable.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles import kernels, lives
from jaxpop.analysis.cycles.kernels import Whole, shape_of
from jaxpop.analysis.cycles.lives import Accuracy, Lives, Newborns
from jaxpop.analysis.cycles.orbit import Harmonic, Orbit, Vector
from jaxpop.analysis.cycles.ranks import BIRTHS, COHORTS
from jaxpop.analysis.cycles.response import Response
from jaxpop.analysis.periodic.calendar import breeds_continuously, occasions
from jaxpop.analysis.periodic.life import NODES, RULE

TRACE = 1e-120  # of each species is always born, so that one that is absent still has lives to perturb
Matrix = Float[np.ndarray, "unknown unknown"]


@dataclass(frozen=True, eq=False)
class Evaluation:
    orbit: Orbit
    image: Vector  # F(u)
    born: Newborns
    lives: Lives
    response: Response | None = None
    local: Matrix | None = None  # the part of F' that passes through no cohort, within one period

    @property
    def failed(self) -> bool:
        return self.lives.failed or not np.isfinite(self.image).all()

    @cached_property
    def jacobian(self) -> Matrix:
        """F'."""
        assert self.response and self.local is not None
        layout, whole = self.orbit.layout, self.local.copy()
        whole[: layout.lived, : layout.lived] += self.response(np.eye(layout.lived))[0]
        whole[opening(self.orbit), layout.closing] += 1
        return whole


def opening(orbit: Orbit) -> np.ndarray:
    """The unknowns that hold the environment as the period begins, before any event."""
    layout = orbit.layout
    begins_with_event = layout.occasions and layout.occasions[0][0] == 0
    return layout.before[layout.integrals :, 0] if begins_with_event else layout.starts[:, 0]


def _at(orbit: Orbit, accuracy: Accuracy) -> tuple[np.ndarray, list[tuple[Whole, Whole]]]:
    """The phases of continuous births; and the population's rates there, at the nodes and at the events."""
    layout, grid, unknowns = orbit.layout, orbit.grid, orbit.unknowns
    splines = grid.splines
    births = (grid.edges[:-1, None] + splines.widths[:, None] * BIRTHS.nodes).ravel()
    births = births if breeds_continuously(orbit.model) else np.zeros(0)
    nodes = splines.phases.ravel() if orbit.model.environment else np.zeros(0)
    events = [grid.anchors.times[own] for _, own in layout.occasions if grid.anchors]
    times = np.concatenate([grid.origin + orbit.period * np.append(births, nodes), events])
    values = np.hstack([unknowns[layout.series] @ splines.at(births).T, orbit.values(nodes), unknowns[layout.before]])
    both = kernels.whole(orbit.model, lives.setting_of(orbit, accuracy), times, values)
    ends = np.cumsum([0, births.size, nodes.size, len(events)])
    return births, [
        (
            jax.tree.map(lambda each, part=part: each[..., part], both[0]),
            jax.tree.map(lambda each, part=part: each[..., part, :], both[1]),
        )
        for part in map(slice, ends, ends[1:])
    ]


def _newborns(
    orbit: Orbit, phases: np.ndarray, continuous: tuple[Whole, Whole], events: tuple[Whole, Whole], linearised: bool
) -> tuple[Newborns, Float[np.ndarray, "state lived"]]:
    """With the derivatives of their states by the unknowns."""
    model, layout, splines, shape = orbit.model, orbit.layout, orbit.grid.splines, shape_of(orbit.model)
    numbers, names = list(shape.numbers), occasions(model)
    species = [list(model.births).index(model.species_of(name)) for name in model.stages]
    gains = (np.exp(orbit.boosts[: layout.species]) * orbit.present)[species]
    firsts = np.array([stage.inflow in model.births for stage in model.stages.values()])
    stocks = [(name, stock.stage) for name, event in model.events.items() for stock in event.stock]
    # A lane for each pulse of births, with the stock −1, and for each stock.
    pulses = [
        (index, stock)
        for index, (_, own) in enumerate(layout.occasions)
        for stock in [-1] * bool(model.events[names[own]].offspring)
        + [i for i, s in enumerate(stocks) if s[0] == names[own]]
    ]
    count = -(-max(phases.size + len(pulses), 1) // shape.lanes) * shape.lanes
    state, present = np.ones((shape.rows, count)), np.zeros((len(numbers), count), bool)
    slopes = np.zeros((shape.rows, count, layout.lived * linearised))
    span, share, occasion = np.full(count, -1), np.zeros(count), np.full(count, -1)

    def bear(
        lanes: slice, unit: np.ndarray, by_values: np.ndarray, size: np.ndarray, size_by_values: np.ndarray
    ) -> np.ndarray:
        """Scales the numbers of `unit` by `size`, and returns the state's derivatives by the values."""
        state[:, lanes], by_values = unit, by_values.copy()
        state[numbers, lanes] = unit[numbers] * (gains[:, None] * size + TRACE)
        by_values[numbers] = gains[:, None, None] * (
            by_values[numbers] * size[..., None] + unit[numbers, :, None] * size_by_values
        )
        return by_values

    if phases.size:
        lanes, (rates, rate_slopes) = slice(phases.size), continuous
        durations = orbit.period * (splines.widths[:, None] * BIRTHS.weights).ravel()
        sizes = rates.births[species] * durations, rate_slopes.births[species] * durations[:, None]
        by_values = bear(lanes, rates.newborn, rate_slopes.newborn, *sizes)
        present[:, lanes], span[lanes] = firsts[:, None], np.arange(splines.spans).repeat(COHORTS)
        share[lanes] = np.tile(BIRTHS.nodes, splines.spans)
        if linearised:
            slopes[:, lanes, layout.series] = by_values[..., None] * splines.at(phases)[:, None]
    rates, rate_slopes = events
    for lane, (index, stock) in enumerate(pulses, phases.size):
        lanes, now = slice(lane, lane + 1), slice(index, index + 1)
        if stock < 0:
            size, present[:, lane] = orbit.unknowns[layout.pulses[species, index]], firsts
            by_values = bear(lanes, rates.newborn[:, now], rate_slopes.newborn[:, now], size[:, None], np.zeros(1))
        else:
            present[:, lane] = [name == stocks[stock][1] for name in model.stages]
            by_values = bear(
                lanes, rates.stocks[stock][:, now], rate_slopes.stocks[stock][:, now], np.ones((1, 1)), np.zeros(1)
            )
        span[lane], occasion[lane] = layout.occasions[index][0], index
        if linearised:
            slopes[:, lane, layout.before[:, index]] = by_values[:, 0]
            slopes[numbers, lane, layout.pulses[species, index]] += gains * rates.newborn[numbers, index] * (stock < 0)
    state[:, phases.size + len(pulses) :] = state[:, :1] * ~np.isin(np.arange(shape.rows), numbers)[:, None]
    by_unknowns = slopes[list(shape.varying)].transpose(1, 0, 2).reshape(count * len(shape.varying), -1)
    return Newborns(state, present, span, share, occasion), by_unknowns


def _links(orbit: Orbit) -> tuple[np.ndarray, list[np.ndarray]]:
    """The unknowns that take over the environment from the end of each span, and from each event."""
    layout, edges = orbit.layout, [edge for edge, _ in orbit.layout.occasions]
    before = layout.before[layout.integrals :]
    after_spans = [
        before[:, edges.index(edge)] if edge in edges else layout.starts[:, edge] for edge in range(1, orbit.grid.spans)
    ]
    after_events = [
        before[:, index + 1] if edges[index + 1 : index + 2] == [edge] else layout.starts[:, edge]
        for index, edge in enumerate(edges)
    ]
    return np.stack([*after_spans, layout.closing], 1), after_events


def _integrated(orbit: Orbit, change: Float[np.ndarray, "variable node"], image: Vector) -> None:
    """Adds Gauss collocation's integrals of the environment's change, which is given for each whole period."""
    layout = orbit.layout
    steps = change.reshape(layout.nodes.shape) * orbit.grid.splines.widths[:, None]
    image[layout.nodes] += steps @ RULE.integral.T
    image[_links(orbit)[0]] += steps @ RULE.weights


def _environment(orbit: Orbit, nodes: Whole, events: Whole, image: Vector) -> None:
    layout, unknowns, splines = orbit.layout, orbit.unknowns, orbit.grid.splines
    (after_spans, after_events), names = _links(orbit), occasions(orbit.model)
    image[layout.series[layout.integrals :]] = (
        unknowns[layout.nodes].reshape(len(layout.nodes), -1) @ splines.from_nodes.T
    )
    image[layout.nodes], image[after_spans] = unknowns[layout.starts, None], unknowns[layout.starts]
    _integrated(orbit, orbit.period * nodes.change + orbit.boosts[layout.species :, None], image)
    for index, (_, own) in enumerate(layout.occasions):
        image[after_events[index]] = events.resets[list(orbit.model.events).index(names[own]), :, index]
    image[opening(orbit)] = unknowns[layout.closing]


def _environment_slopes(orbit: Orbit, nodes: Whole, events: Whole, matrix: Matrix) -> None:
    layout, splines, names = orbit.layout, orbit.grid.splines, occasions(orbit.model)
    (after_spans, after_events), count = _links(orbit), len(layout.nodes)
    for series, own in zip(layout.series[layout.integrals :], layout.nodes, strict=True):
        matrix[np.ix_(series, own.ravel())] = splines.from_nodes
    matrix[layout.nodes, layout.starts[..., None]] = matrix[after_spans, layout.starts] = 1
    weights = np.vstack([RULE.integral, RULE.weights])
    for span in range(splines.spans):
        slopes = orbit.period * splines.widths[span] * nodes.change[:, span * NODES : (span + 1) * NODES]
        by_nodes = np.einsum("pn,vnq->vpqn", weights, slopes).reshape(count * len(weights), -1, NODES)
        local, basis = splines.local(span)
        rows = np.column_stack([layout.nodes[:, span], after_spans[:, span]]).ravel()
        columns = np.concatenate([layout.series[: layout.integrals, local], layout.nodes[:, span]]).ravel()
        by_nodes[:, : layout.integrals] = by_nodes[:, : layout.integrals] @ basis
        matrix[np.ix_(rows, columns)] += by_nodes.reshape(rows.size, -1)
    for index, (_, own) in enumerate(layout.occasions):
        resets = events.resets[list(orbit.model.events).index(names[own]), :, index]
        matrix[np.ix_(after_events[index], layout.before[:, index])] = resets


def pushed(orbit: Orbit, push: Harmonic) -> Vector:
    """What a forcing adds to F: to the integrals, to the environment's change, and to the pulses."""
    layout, splines = orbit.layout, orbit.grid.splines
    wave, image, values = orbit.wave(push[: len(layout.series)]), np.zeros(layout.size), len(layout.series)
    for part in (layout.series[: layout.integrals], layout.before[: layout.integrals]):
        image[part] = wave[part]
    phases = splines.edges[[edge for edge, _ in layout.occasions]]
    image[layout.pulses] = (push[values:, None] * np.exp(2j * np.pi * phases)).real
    if layout.nodes.size:
        _integrated(orbit, 2 * np.pi * wave[layout.nodes], image)
    return image


def newborns(orbit: Orbit, accuracy: Accuracy) -> Newborns:
    phases, (continuous, _, events) = _at(orbit, accuracy)
    return _newborns(orbit, phases, continuous, events, False)[0]


def evaluate(orbit: Orbit, accuracy: Accuracy, linearised: bool = False, laps: int | None = None) -> Evaluation:
    layout = orbit.layout
    phases, (continuous, nodes, events) = _at(orbit, accuracy)
    born, born_slopes = _newborns(orbit, phases, continuous, events, linearised)
    lived = lives.follow(orbit, born, accuracy, linearised, laps)
    image = np.pad(lived.sums, (0, layout.size - layout.lived))
    if layout.nodes.size:
        _environment(orbit, nodes[0], events[0], image)
    if orbit.push is not None:
        image += orbit.strength * pushed(orbit, orbit.push)
    if not linearised:
        return Evaluation(orbit, image, born, lived)
    local = np.zeros((layout.size, layout.size))
    if layout.nodes.size:
        _environment_slopes(orbit, nodes[1], events[1], local)
    return Evaluation(orbit, image, born, lived, Response(orbit, lived.laps, born_slopes), local)
