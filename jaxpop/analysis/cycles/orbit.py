"""A periodic solution as a vector of unknowns, and its passage from one grid to another."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles.cuts import read_integrals
from jaxpop.analysis.cycles.grid import Demand, Grid
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.periodic.calendar import Room, occasions
from jaxpop.analysis.periodic.nodes import NODES, RULE
from jaxpop.analysis.periodic.rare import jumping_crossings
from jaxpop.core.model import Model, Params
from jaxpop.core.offspring import counted_integrals

Vector = Float[np.ndarray, " unknown"]
Phases = Float[np.ndarray, " phase"]
Harmonic = Complex[np.ndarray, " variable"]  # the amplitude of exp(2πi phase) in each variable
FEWEST_SPANS = 16
_DEEPEST = 1e-14  # trough that is resolved, relative to the mean
_STEEPEST = 0.3  # the ratio of neighbouring coefficients' scales, at least
# E-folds in a span on the way into a trough. Errors from a peak fade by 0.84 a span, and must not overtake.
_DECAY = 0.7
_UNEVEN = 1.6  # the most by which any span differs from the narrow ones that cover a twelfth of the period
_NARROW = 0.92  # the quantile of the density of spans that picks those
_NEGLIGIBLE = 1e-200  # the scale of a variable that is zero throughout
_INSET = 1e-9  # of the period, so that a value at an edge is read on its own side of a jump

# The spans that are asked for in place of one.
_LEAST_NEED = 1e-9  # even where nothing changes
_MOST_IN_TROUGH, _IN_SWAMPED_TROUGH = 3, 1.2  # the second where errors swamp it
_OF_NEIGHBOUR, _MOST_OF_NEIGHBOUR = 0.7, 2  # at least this share of a neighbour's, which counts for no more than this


class Layout:
    """Where each unknown lies in the vector. The variables are the integrals, the environment and the pulses.

    Individuals feel the environment as a spline, like the integrals. Its own equations hold at the nodes of each span.
    """

    def __init__(self, model: Model, grid: Grid) -> None:
        self.integrals, self.species = len(model.integrals), len(model.births)
        self.occasions = grid.occasions(len(occasions(model)))
        variables, values, count = len(model.environment), len(shape_of(model).values), len(self.occasions)
        self.size = 0
        self.series = self._take(values, grid.splines.size)
        self.before = self._take(values, count)  # the values just before each event
        self.pulses = self._take(self.species, count)
        self.lived = self.size  # the unknowns so far are all that cohorts read or make
        self.starts = self._take(variables, grid.spans)
        self.nodes = self._take(variables, grid.spans, NODES)
        self.closing = self._take(variables)  # the environment at the end of the period
        self.variable = np.zeros(self.size, int)
        firsts = [0, 0, values, self.integrals, self.integrals, self.integrals]
        parts = [self.series, self.before, self.pulses, self.starts, self.nodes, self.closing]
        for first, part in zip(firsts, parts, strict=True):
            self.variable[part.T] = first + np.arange(len(part))
        # An integral just before an event jumps if a pulse crosses just then. Unless it is read, that harms nothing.
        read = {name for event in model.events for name in read_integrals(model, event)}
        self.unread = self.before[: self.integrals][[name not in read for name in model.integrals]].ravel()
        # Sums against these give each variable's mean over the period, or over its pulses.
        self.share = np.zeros(self.size)
        self.share[self.series], self.share[self.pulses] = grid.splines.shares, 1 / max(count, 1)

    def _take(self, *shape: int) -> Int[np.ndarray, "..."]:
        start, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(start, self.size).reshape(shape)

    def means(self, vector: Vector) -> Float[np.ndarray, " variable"]:
        return np.bincount(self.variable, self.share * vector, len(self.series) + self.species)


layout_of = lru_cache(maxsize=8)(Layout)


@dataclass(frozen=True, eq=False)
class Orbit:
    """A solution or a guess at one. The last fields bend the equations, to lead from a known solution to a new one."""

    model: Model
    params: Params
    grid: Grid
    period: float
    unknowns: Vector
    logarithmic: Bool[np.ndarray, " value"]  # environment variables that stay positive are held as logarithms
    present: Bool[np.ndarray, " species"]
    room: Room
    boosts: Float[np.ndarray, " invader"]  # the logarithm of a factor on each species' newborns, then extra growth
    push: Complex[np.ndarray, " invader"] | complex = 0j  # a first harmonic that is added to the boosts
    strength: float = 0.0
    blurred: tuple[int, ...] = ()  # integrals whose jumps are spread out, so that they move smoothly along a curve

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.model, self.grid)

    @property
    def is_logarithm(self) -> Bool[np.ndarray, " variable"]:
        return np.append(self.logarithmic, np.zeros(len(self.present), bool))

    def drive(self, phases: Float[np.ndarray, " phase"]) -> Float[np.ndarray, "invader phase"]:
        """The boosts at some phases, with the periodic forcing added."""
        wave = np.reshape(self.push, (-1, 1)) * np.exp(2j * np.pi * phases)
        return self.boosts[:, None] + self.strength * wave.real

    def from_moments(
        self, moments: Float[np.ndarray, "integral mode column"]
    ) -> Float[np.ndarray, "integral spline column"]:
        series, blurred = self.grid.splines.from_moments @ moments, list(self.blurred)
        if blurred:
            series[blurred] = self.grid.splines.blurred_from_moments @ moments[blurred]
        return series

    def scales(self, vector: Vector | None = None) -> Float[np.ndarray, " variable"]:
        """The size of each variable, by which its changes are judged."""
        vector = self.unknowns if vector is None else vector
        return np.where(self.is_logarithm, 1, self.layout.means(abs(vector)) + _NEGLIGIBLE)

    @property
    def crashing(self) -> list[int]:
        """The integrals whose troughs matter however deep, since the population grows back from them."""
        names = list(self.model.integrals)
        return [0] if self.model.period else sorted({0, *map(names.index, counted_integrals(self.model))})

    @property
    def has_loose_jumps(self) -> bool:
        """Whether integrals jump at times that move with the solution, and so ring a little until the grid follows."""
        return shape_of(self.model).records and grids.has_pulses(self.model)

    def sizes(self, vector: Vector | None = None) -> Vector:
        """The scale of each unknown: its variable's, or in a trough that matters the size of its neighbours."""
        vector, series = self.unknowns if vector is None else vector, self.layout.series[self.crashing]
        sizes, places = self.scales(vector)[self.layout.variable], np.arange(series.shape[1])
        nearby = (abs(vector[series])[:, None] * _STEEPEST ** abs(places - places[:, None])).max(2)
        sizes[series] = np.clip(nearby, _DEEPEST * sizes[series], sizes[series])
        return sizes

    def closed(self) -> "Orbit":
        """As smooth at phase 0 as it should be."""
        (spread, fit), unknowns = self.grid.splines.closure, self.unknowns.copy()
        unknowns[self.layout.series] = unknowns[self.layout.series] @ fit.T @ spread.T
        return replace(self, unknowns=unknowns)

    def harmonic(self, vector: Vector | None = None) -> Harmonic:
        vector, splines = self.unknowns if vector is None else vector, self.grid.splines
        at_nodes = vector[self.layout.series] @ splines.at_nodes.T
        return 2 * at_nodes @ (splines.weights * np.exp(-2j * np.pi * splines.phases.ravel()))

    def wave(self, amplitudes: Complex[np.ndarray, " value"]) -> Vector:
        """The unknowns of values that follow a first harmonic about zero."""
        return sampled(self.model, self.grid, lambda phases: (amplitudes[:, None] * np.exp(2j * np.pi * phases)).real)

    def values(
        self, phases: Float[np.ndarray, " phase"], vector: Vector | None = None
    ) -> Float[np.ndarray, "value phase"]:
        vector, layout, splines = self.unknowns if vector is None else vector, self.layout, self.grid.splines
        integrals = vector[layout.series[: layout.integrals]] @ splines.at(phases).T
        return np.concatenate([integrals, splines.interpolate(vector[layout.nodes], phases)])

    def carried(self, vector: Vector, grid: Grid) -> Vector:
        """A vector of this orbit's, on another grid. That may cover more seasonal periods."""
        old = self.grid

        def old_phases(phases: Phases) -> Phases:
            return (_start(grid) - _start(old) + phases * grid.laps) / old.laps % 1

        result = sampled(self.model, grid, lambda phases: self.values(old_phases(phases), vector))
        layout = layout_of(self.model, grid)
        for index, (edge, event) in enumerate(layout.occasions):
            distances = [
                abs((old.edges[old_edge] - old_phases(grid.edges[edge]) + 0.5) % 1 - 0.5) + (own != event)
                for old_edge, own in self.layout.occasions
            ]
            nearest = int(np.argmin(distances))
            result[layout.before[:, index]] = vector[self.layout.before[:, nearest]]
            result[layout.pulses[:, index]] = vector[self.layout.pulses[:, nearest]]
        return result

    def on(self, grid: Grid) -> "Orbit":
        """The same solution on another grid."""
        period = grid.anchors.period * grid.laps if grid.anchors else self.period
        turn = np.exp(2j * np.pi * (_start(grid) - _start(self.grid)) / grid.laps)
        push = self.push * turn
        return replace(self, grid=grid, period=period, unknowns=self.carried(self.unknowns, grid), push=push)

    def with_params(self, params: Params) -> "Orbit | None":
        """The same unknowns, on the grid as these parameters move it. None if it cannot follow them."""
        if self.grid.anchors is None:
            return replace(self, params=params)
        grid = self.grid.moved(known := grids.anchors(self.model, params, self.room))
        return replace(self, params=params, grid=grid, period=known.period * grid.laps) if grid else None

    def demand(self, highest_mode: float, most: int) -> Demand:
        """The spans at which the fifth Legendre mode of every variable would be this share of its size."""
        layout, grid, splines = self.layout, self.grid, self.grid.splines
        relative = self.unknowns / self.scales()[layout.variable]
        nodes = (relative[layout.series] @ splines.at_nodes.T).reshape(-1, grid.spans, NODES)
        modes = abs(np.concatenate([nodes, relative[layout.nodes]]) @ RULE.modes[-1]).max(0)
        wanted = (modes / highest_mode) ** (1 / 5) + _LEAST_NEED
        for values in nodes[self.crashing]:
            least, greatest = values.min(1), values.max(1)
            bends = (abs(values @ RULE.modes[-1]) / greatest / highest_mode) ** (1 / 5)
            relative_need = np.minimum(np.maximum(np.log(greatest / least) / _DECAY, bends), _MOST_IN_TROUGH)
            # Where errors swamp a trough it changes sign, and the spans must not widen.
            swamped_need = _IN_SWAMPED_TROUGH * (values.max() > 0) * (greatest > _DEEPEST)
            wanted = np.maximum(wanted, np.where(least > _DEEPEST, relative_need, swamped_need))
        # The mode passes through zero here and there, and neighbouring spans should not differ much.
        neighbours = np.maximum(np.roll(wanted, 1), np.roll(wanted, -1))
        wanted = np.maximum(wanted, _OF_NEIGHBOUR * np.minimum(neighbours, _MOST_OF_NEIGHBOUR))
        if jumping_crossings(self.model).size:
            # Cohorts from wide spans would show as steps where they cross a threshold in narrow ones.
            density = np.quantile(wanted / splines.widths, _NARROW, weights=splines.widths, method="inverted_cdf")
            wanted = np.clip(wanted, density / _UNEVEN * splines.widths, density * _UNEVEN * splines.widths)
        times = _start(grid) + grid.edges * grid.laps
        wanted *= not self.has_loose_jumps  # more spans would not cure the ringing
        least = np.diff(grids.even_demand(FEWEST_SPANS * (2 if self.blurred else 1), grid.anchors).before(times))
        wanted = np.maximum(wanted * min(1, most * grid.laps / (wanted.sum() + 1)), least)
        return Demand(times, np.cumsum([0, *wanted]))


def _start(grid: Grid) -> float:
    """The origin, in seasonal periods."""
    return grid.origin / grid.anchors.period if grid.anchors else 0.0


def sampled(model: Model, grid: Grid, values: Callable[[Phases], Float[np.ndarray, "value phase"]]) -> Vector:
    """The unknowns on a grid, for values that are given as a function of the phase. Pulses are left at zero."""
    layout, splines = layout_of(model, grid), grid.splines
    vector, inner = np.zeros(layout.size), slice(layout.integrals, None)
    at_nodes = values(splines.phases.ravel())
    spread, fit = splines.closure
    vector[layout.series] = at_nodes @ splines.from_nodes.T @ fit.T @ spread.T
    vector[layout.nodes] = at_nodes[inner].reshape(layout.nodes.shape)
    vector[layout.starts] = values(grid.edges[:-1] + _INSET)[inner]
    vector[layout.closing] = values(np.array([1 - _INSET]))[inner, 0]
    if layout.occasions:
        vector[layout.before] = values((grid.edges[[edge for edge, _ in layout.occasions]] - _INSET) % 1)
    return vector
