"""The spans into which a periodic solution's period is cut: where they must have edges, and how they adapt.

Edges go first to the `Anchors` and to any marks. Between those they are spaced so that each span holds an equal part of
the `Demand`.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.splines import JUMP, KINK, SMOOTH, Splines
from jaxpop.analysis.periodic import calendar
from jaxpop.analysis.periodic.calendar import Calendar, Echoes, Room
from jaxpop.analysis.periodic.rare import echoes, has_clocks
from jaxpop.core.model import Model, Params
from jaxpop.numerics.compiling import compiled
from jaxpop.numerics.tracing import to_numpy

_SAME = 1e-7  # phases closer than this share an edge
_PARTED = _SAME / 100  # anchors on one edge part company if their moves differ by this
_UNMOVED = 1e-15  # edges that move no more than this keep their splines
_MOST_ECHOES = 48  # of each kind, that get an edge without needing one
_PROBE_SPANS = 16  # spare ones, on which a life is followed to find the ages at its thresholds


class Anchors(NamedTuple):
    """Times at which something jumps or kinks. They move with the parameters; one that does not exist is NaN."""

    period: float
    times: Float[np.ndarray, " anchor"]  # the events come first
    repeats: Int[np.ndarray, " anchor"]  # as a knot
    exact: Bool[np.ndarray, " anchor"]  # whether the equations are wrong unless an edge is just there
    bends: Float[np.ndarray, " bend"]  # times near which a rate changes fast


def _calendar(static: tuple[Model, Room], params: Params) -> tuple[Calendar, Echoes | None]:
    model, room = static
    days = calendar.calendar(model, params, room)
    if not (shape_of(model).rigid or has_clocks(model)):
        return days, None
    wanted = calendar.wanted_edges(model, days, None)
    return days, echoes(model, params, days, calendar.mesh_of(days, wanted, wanted.times.size + _PROBE_SPANS)[0])


def has_pulses(model: Model) -> bool:
    return any(event.offspring or event.stock for event in model.events.values())


def anchors(model: Model, params: Params, room: Room) -> Anchors:
    return _anchors(model, tuple((name, float(value)) for name, value in params.items()), room)


@lru_cache(maxsize=16)
def _anchors(model: Model, values: tuple[tuple[str, float], ...], room: Room) -> Anchors:
    days, ages = to_numpy(compiled(_calendar)((model, room), {name: np.asarray(value) for name, value in values}))
    breaks, kinks = np.append(days.events, days.jumps), np.where(days.is_switch, days.bends, np.nan)
    # Each part holds the times, repeats and `exact` of some anchors.
    parts = [(breaks, JUMP, True), (kinks, KINK, False)]
    if ages:
        later, continuous = breaks[:, None] + ages.after, calendar.breeds_continuously(model)
        if has_pulses(model):
            parts.append((later[: days.events.size], JUMP, False))
        if continuous:
            selective = bool(calendar.selective_formula(model))
            earlier = breaks[:, None] - ages.before
            parts.append((earlier[: days.events.size], SMOOTH, selective))
            # Cohorts sum well only if their spans end where those are born who cross a threshold at a rough edge.
            rough = later[:, :, None] - ages.after[:, None]
            parts += [
                each
                for each in [(later, KINK, False), (earlier, SMOOTH, False), (rough, SMOOTH, False)]
                if each[0].size <= _MOST_ECHOES
            ]
    times, repeats, exact = (
        np.concatenate([np.broadcast_to(part[i], part[0].shape).ravel() for part in parts]) for i in range(3)
    )
    period = float(days.period) if days.complete else np.nan
    return Anchors(period, times, repeats, exact, days.bends[np.isfinite(days.bends)])


def apart(
    one: Float[np.ndarray, "..."] | float, other: Float[np.ndarray, "..."] | float, period: float = 1.0
) -> Float[np.ndarray, "..."]:
    """The signed distance round the period."""
    return np.asarray((one - other + period / 2) % period - period / 2)


@dataclass(frozen=True, eq=False)
class Grid:
    """Edges as phases of the solution's period, which begins at the time `origin` and lasts `laps` seasonal periods."""

    edges: Float[np.ndarray, " edge"]
    repeats: Int[np.ndarray, " span"]
    origin: float = 0.0
    laps: int = 1
    anchors: Anchors | None = None
    tied: tuple[tuple[int, int], ...] = ()  # (edge, anchor), the anchor that places an edge before the others on it
    ramps: tuple[tuple[int, int], ...] = ()  # the first and the last span of each; see `jumps`

    @cached_property
    def splines(self) -> Splines:
        return Splines(self.edges, self.repeats)

    @property
    def spans(self) -> int:
        return self.repeats.size

    def occasions(self, count: int) -> list[tuple[int, int]]:
        """The edge and the index of each of so many events, in the order in which they happen."""
        return sorted(pair for pair in self.tied if pair[1] < count)

    def moved(self, new: Anchors) -> "Grid | None":
        """With its edges where other parameters put them. None if anchors change their order, or part company."""
        assert self.anchors
        old = self.anchors
        shifts: dict[int, float] = {}
        for edge, anchor in self.tied:
            shift = float(apart(new.times[anchor] / new.period, old.times[anchor] / old.period)) / self.laps
            moves_with_edge = abs(shifts.setdefault(edge, shift) - shift) < _PARTED
            if not moves_with_edge and (old.exact[anchor] or np.isnan(shift)):
                return None
        has_other_anchors = np.isfinite(new.times[new.exact]).sum() != np.isfinite(old.times[old.exact]).sum()
        if has_other_anchors or np.isnan(new.period):
            return None
        fixed, first = sorted(shifts), shifts.get(0, 0.0)
        moves = np.interp(self.edges, self.edges[fixed], [shifts[edge] for edge in fixed], period=1) if fixed else 0.0
        edges = np.concatenate([[0], (self.edges + moves - first)[1:-1], [1]])
        origin = (self.origin / old.period + first * self.laps) * new.period
        grid = replace(self, edges=edges, origin=origin, anchors=new)
        if np.allclose(edges, self.edges, rtol=0, atol=_UNMOVED):
            vars(grid)["splines"] = self.splines
        return grid if (np.diff(edges) > 0).all() else None

    def to_ramps(self, series: Float[np.ndarray, "integral spline ..."]) -> Float[np.ndarray, "integral spline ..."]:
        """Changes of the integrals, with all that falls on a ramp or the span before it spread evenly over the ramp."""
        series, splines = series.copy(), self.splines
        for first, last in self.ramps:
            start, ramp, end = splines.first[first - 1], splines.first[first], splines.first[last] + JUMP
            mass = np.tensordot(splines.shares[start:end], series[:, start:end], (0, 1))
            series[:, start:ramp], series[:, ramp:end] = 0, mass[:, None] / splines.shares[ramp:end].sum()
        return series

    def halved(self) -> "Grid":
        edges = np.interp(np.arange(2 * self.spans + 1) / 2, np.arange(self.spans + 1), self.edges)
        repeats = np.stack([self.repeats, np.full(self.spans, SMOOTH)], 1).ravel()
        return replace(self, edges=edges, repeats=repeats, tied=tuple((2 * edge, anchor) for edge, anchor in self.tied))


class Demand(NamedTuple):
    """How many spans are wanted before each of some times. It repeats with the period."""

    times: Float[np.ndarray, " time"]
    spans: Float[np.ndarray, " time"]

    def before(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        period = self.times[-1] - self.times[0]
        laps, within = np.divmod(times - self.times[0], period)
        return laps * self.spans[-1] + np.interp(self.times[0] + within, self.times, self.spans)

    def time_at(self, spans: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        laps, within = np.divmod(spans, self.spans[-1])
        return laps * (self.times[-1] - self.times[0]) + np.interp(within, self.spans, self.times)


def even_demand(spans: int, known: Anchors | None = None) -> Demand:
    """In seasonal periods. Each piece between two bends gets at least two spans."""
    bends = np.unique(known.bends / known.period % 1) if known and known.bends.size else np.zeros(1)
    times = np.append(bends, bends[0] + 1)
    return Demand(times, np.cumsum([0, *np.maximum(spans * np.diff(times), 2)]))


def build(
    demand: Demand, known: Anchors | None = None, laps: int = 1, marks: tuple[tuple[float, int], ...] = ()
) -> Grid:
    """Times are in seasonal periods. `marks` are further times with their repeats, which stay where they are."""
    wanted = [(time, repeats, -1) for time, repeats in marks]
    if known:
        present = np.flatnonzero(np.isfinite(known.times)).tolist()
        wanted[:0] = [
            (known.times[i] / known.period % 1 + lap, known.repeats[i], i) for i in present for lap in range(laps)
        ]
    times: list[float] = []
    repeats: list[int] = []
    tied = []
    for time, multiplicity, anchor in wanted:
        near = np.flatnonzero(abs(apart(np.array(times), time, laps)) < _SAME)
        if not near.size:
            times, repeats = [*times, time], [*repeats, multiplicity]
        place = near[0] if near.size else len(times) - 1
        repeats[place] = max(repeats[place], multiplicity)
        if anchor >= 0:
            tied.append((int(place), int(anchor)))
    if not times:
        times, repeats = [0.0], [SMOOTH]
    offsets = (np.array(times) - times[0]) % laps
    order = np.argsort(offsets)
    ends = times[0] + np.append(offsets[order], laps)
    counts = np.maximum(np.round(np.diff(demand.before(ends))), 1).astype(int)
    edges, firsts = [], np.cumsum([0, *counts])
    for start, end, count in zip(ends, ends[1:], counts, strict=False):
        low, high = demand.before(np.array([start, end]))
        edges += [start, *demand.time_at(np.linspace(low, high, count + 1)[1:-1])]
    all_repeats = np.full(firsts[-1], SMOOTH)
    all_repeats[firsts[:-1]] = np.array(repeats)[order]
    rank = np.argsort(order)
    phases = np.append((np.array(edges) - times[0]) / laps, 1)
    origin = times[0] * known.period if known else 0.0
    tied_edges = tuple((int(firsts[rank[place]]), anchor) for place, anchor in tied)
    return Grid(phases, all_repeats, origin, laps, anchors=known, tied=tied_edges)
