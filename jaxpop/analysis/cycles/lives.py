"""Follows the cohorts that are born in one period through all their lives, and adds up what they make of the integrals.

In a periodic solution those born k periods ago are now just as these will be k periods from now, so the sum over their
laps is the whole population.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.cycles import kernels
from jaxpop.analysis.cycles.births import Newborns
from jaxpop.analysis.cycles.kernels import Across, Blocks, Setting, shape_of
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.cycles.ranks import Below, Ranks
from jaxpop.analysis.cycles.response import Lap, LapBuilder
from jaxpop.analysis.periodic.calendar import occasions
from jaxpop.analysis.periodic.nodes import NODES
from jaxpop.analysis.periodic.rare import jumping_crossings

_MOST_LAPS = 3000
_MOST_SWEEPS = 40  # in one span, for what individuals feel of a hierarchy and what they make of it to agree
_SETTLED = 1e-10  # their relative difference then
_FEW_LEFT = 100  # times the tail's tolerance: the share of those who made an integral that may still be alive


class Accuracy(NamedTuple):
    step: float  # the tolerance of a `Span`
    tail: float  # the share of any integral that those too old to be followed may make up


@dataclass
class Lives:
    sums: Float[np.ndarray, " lived"]  # the integrals and the pulses that the cohorts make, placed as the unknowns are
    laps: list[Lap] = field(default_factory=list)  # if linearised
    count: int = 0  # of laps
    tail: float = 0.0  # the share of the integrals that the laps not followed would add
    failed: bool = False
    faults: Bool[np.ndarray, " #limit"] = field(default_factory=lambda: np.zeros(1, bool))
    crossings: list[Float[np.ndarray, "crossing lane"]] = field(default_factory=list)  # by lap, as phases


def setting_of(orbit: Orbit, accuracy: Accuracy) -> Setting:
    params = np.array([orbit.params[name] for name in orbit.model.params], float)
    return Setting(params, orbit.logarithmic, np.float64(accuracy.step))


class _Follower:
    """The cohorts on their way, through spans and events. A lap is one period."""

    def __init__(self, orbit: Orbit, born: Newborns, accuracy: Accuracy, linearised: bool) -> None:
        model, layout, splines = orbit.model, orbit.layout, orbit.grid.splines
        self.orbit, self.born, self.shape, self.linearised = orbit, born, shape_of(model), linearised
        setting = setting_of(orbit, accuracy)
        self.across = {each: Blocks(kernels.across_spans, (model, each), setting) for each in (False, linearised)}
        self.events = {name: Blocks(kernels.at_event, (model, name), setting) for name in model.events}
        felt = [self.shape.values.index(name) for name in self.shape.felt if name in self.shape.values]
        at_nodes = (orbit.unknowns[layout.series[felt]] @ splines.at_nodes.T).reshape(len(felt), splines.spans, NODES)
        self.felt = at_nodes.swapaxes(0, 1).reshape(splines.spans, NODES * len(felt), 1)
        self.times = orbit.period * np.column_stack([splines.edges[:-1], splines.widths]) + [orbit.grid.origin, 0]
        self.ranks = Ranks(orbit, born.span.size)
        self.state, self.present = born.state, born.present
        self.lives = Lives(np.zeros(layout.lived))
        self.builder: LapBuilder | None = None

    def event(self, index: int, sums: Float[np.ndarray, " lived"]) -> None:
        orbit, born, layout, rows = self.orbit, self.born, self.orbit.layout, self.shape.rows
        assert orbit.grid.anchors
        (edge, own), is_pulse = layout.occasions[index], born.occasion >= 0
        is_born = (self.lives.count > 0) | np.where(is_pulse, born.occasion < index, born.span < edge)
        before = np.broadcast_to(orbit.unknowns[layout.before[:, index], None], (len(layout.before), is_pulse.size))
        kernel, time = self.events[occasions(orbit.model)[own]], orbit.grid.anchors.times[own]
        below = np.zeros((len(self.shape.hierarchies), is_pulse.size))
        happen = partial(kernel, time, self.state, self.present & is_born, is_pulse)
        if below.size:  # a hierarchy's own integral feels no rank
            below = self.ranks.at_event(index, happen(np.concatenate([before, below]))[0][rows:])
        outputs, faults, slopes = happen(np.concatenate([before, below]))
        self.state, made = outputs[:rows], np.append(layout.before[: layout.integrals, index], layout.pulses[:, index])
        sums[made] = outputs[rows:].sum(1)
        self.lives.faults = self.lives.faults | faults.any(1)
        if self.builder:
            self.builder.event(index, made, slopes.T)

    def _crossed(
        self,
        spans: Int[np.ndarray, " span"],
        begins: Float[np.ndarray, "span lane"],
        below: list[Below],
        linearised: bool,
    ) -> Across:
        """Only the lanes that hold somebody, and do not wait to be born, are taken across."""
        shape, lanes = self.shape, begins.shape[1]
        is_busy = self.present.any(0) & (begins < 1).any(0)
        busy = np.flatnonzero(is_busy) if is_busy.any() else np.zeros(1, int)
        felt = np.broadcast_to(self.felt[spans], (spans.size, self.felt.shape[1], busy.size))
        if below:
            felt = np.concatenate([felt, np.array(below)[..., busy].reshape(spans.size, -1, busy.size)], 1)
        arguments = self.state[:, busy], self.present[:, busy], begins[:, busy], felt
        part = Across(*self.across[linearised](self.times[spans], *arguments))
        if busy.size == lanes:
            return part
        idle = (np.zeros((*each.shape[:-1], lanes), each.dtype) for each in part[2:])
        whole = Across(self.state.copy(), self.present.copy(), *idle)
        whole.crossings[:] = np.inf
        if linearised:
            whole.slopes[:, np.arange(len(shape.varying)), shape.varying] = 1
        for every, own in zip(whole, part, strict=True):
            every[..., busy] = own
        return whole

    def _born_in(self, span: int) -> int | None:
        return self.born.group_born_in(span) if self.lives.count == 0 else None

    def _ranked(self, spans: Int[np.ndarray, " span"], begins: Float[np.ndarray, "span lane"]) -> Across:
        """Repeated until what individuals feel of the hierarchies agrees with what they make of them."""
        below = [self.ranks.guess(span) for span in spans]
        for _ in range(_MOST_SWEEPS):
            crossed, felt = self._crossed(spans, begins, below, linearised=False), np.array(below)
            moments = crossed.moments.reshape(spans.size, -1, NODES, begins.shape[1])
            below = [self.ranks.made(own, span, self._born_in(span)) for own, span in zip(moments, spans, strict=True)]
            settled = not abs(below - felt).max() > _SETTLED * np.abs(below).max()
            if settled or not self.shape.ranks_act:
                break
        else:
            self.lives.failed = True
        return crossed if settled and not self.linearised else self._crossed(spans, begins, below, self.linearised)

    def spans(
        self, first: int, last: int
    ) -> tuple[Float[np.ndarray, "span integral mode"], Float[np.ndarray, "crossing lane"]]:
        """The integrals' moments, and the phases at which lanes first cross thresholds."""
        born, count, splines, is_first_lap = self.born, last - first, self.orbit.grid.splines, self.lives.count == 0
        spans = np.arange(first, first + self.shape.spans)
        begins = np.where(spans[:, None] == born.span, born.share, spans[:, None] < born.span) * is_first_lap
        begins[count:], spans[count:] = 1, first
        if self.shape.hierarchies:
            crossed = self._ranked(spans, begins)
        else:
            crossed = self._crossed(spans, begins, below=[], linearised=self.linearised)
        self.state, self.present = crossed.state, crossed.present
        self.lives.failed |= bool(crossed.failed.any())
        if self.builder:
            for span in range(first, last):
                self.builder.span(span, crossed.slopes[span - first].T, self._born_in(span))
        phases = splines.edges[spans, None, None] + splines.widths[spans, None, None] * crossed.crossings
        return crossed.moments[:count].sum(2).reshape(count, -1, NODES), phases.min(0)

    def lap(self) -> Float[np.ndarray, " lived"]:
        orbit, layout, splines = self.orbit, self.orbit.layout, self.orbit.grid.splines
        if self.linearised:
            self.builder = LapBuilder(orbit, self.ranks, self.state)
        sums, moments = np.zeros(layout.lived), np.zeros((splines.spans, layout.integrals, NODES))
        wanted = jumping_crossings(orbit.model) if self.shape.records else np.zeros(0, int)
        met = np.full((len(wanted), self.born.span.size), np.inf)
        edges, first = [edge for edge, _ in layout.occasions], 0
        while first < splines.spans and self.present.any() and not self.lives.failed:
            for index in np.flatnonzero(np.equal(edges, first)):
                self.event(int(index), sums)
            last = min(first + self.shape.spans, splines.spans, *(edge for edge in edges if edge > first))
            moments[first:last], crossings = self.spans(first, last)
            met, first = np.minimum(met, crossings[wanted]), last
        by_integral = moments.swapaxes(0, 1).reshape(layout.integrals, -1, 1)
        sums[layout.series[: layout.integrals]] = orbit.from_moments(by_integral)[..., 0]
        self.ranks.add_lap(sums)
        self.lives.crossings.append(met)
        if self.builder:
            self.lives.laps.append(self.builder.finish())
        return sums


def follow(orbit: Orbit, born: Newborns, accuracy: Accuracy, linearised: bool, count: int | None = None) -> Lives:
    """`count` fixes the number of laps, so that nearby parameters can be compared."""
    follower, layout = _Follower(orbit, born, accuracy, linearised), orbit.layout
    lives, numbers = follower.lives, list(follower.shape.numbers)
    total = latest = np.zeros(len(layout.series) + layout.species)
    bred = np.zeros_like(total)  # the numbers alive, weighted by what they added
    alive = abs(born.state[numbers]).sum()
    while True:
        sums = follower.lap()
        lives.sums, lives.count = lives.sums + sums, lives.count + 1
        previous, latest = latest, layout.means(np.pad(abs(sums), (0, layout.size - layout.lived)))
        total, bred = total + latest, bred + latest * alive
        alive = abs(follower.state[numbers] * follower.present).sum()
        lives.failed |= not np.isfinite(sums).all()
        if lives.failed or not follower.present.any():
            lives.tail = 0.0
            return lives
        # The rest is taken for a geometric series. A pause in breeding may end, though, so few must be left as well.
        with np.errstate(divide="ignore", invalid="ignore"):
            tails = latest / total * latest / np.maximum(previous - latest, 0)
        lives.tail = float(tails[latest > 0].max(initial=0))
        tail_is_small = lives.tail <= accuracy.tail
        faded = alive * total[total > 0] <= _FEW_LEFT * accuracy.tail * bred[total > 0]
        is_last = lives.count == count if count else tail_is_small and (faded.all() or alive == 0)
        lives.failed = not is_last and lives.count == _MOST_LAPS
        if is_last or lives.failed:
            return lives
