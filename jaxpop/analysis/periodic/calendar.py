"""The times in a period at which something jumps, and a mesh of spans that has an edge at each.

Rates jump at the events and at their own switches. Births then jump or kink at those times plus each age at which a
rate jumps, and a newborn's prospects at those times minus each such age. Both are called echoes here.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic.pulses import age_margin
from jaxpop.core.dissection import Kind
from jaxpop.core.forcing import forcing_of
from jaxpop.core.model import Model, Params
from jaxpop.core.switches import switches
from jaxpop.core.timeline import piece_ends, timeline
from jaxpop.numerics.precision import by_precision

_OVERLAP = 0.0137  # of a period. The search for jumps runs so far into the next one, to see a jump at its very end
_MOST_SECOND_ECHOES = 12  # those of a grandchild's prospects, where only a second derivative jumps
_SPARE_PIECES = 8  # of time, beyond twice as many as the typical parameters need
# Shares of a period, in float64 and float32.
_EVENT_LEAD = (1e-10, 0)  # events come just before a jump at the same time, so that the span between has a side
_SAME_REQUIRED, _SAME_OPTIONAL = (1e-12, 1e-6), (1e-7, 1e-5)  # an echo this near an earlier edge gets none of its own

Times = Float[Array, " time"]


class Room(NamedTuple):
    """How many pieces of time and how many jumps the arrays hold."""

    pieces: int
    jumps: int


class Calendar(NamedTuple):
    """Times from 0 up to the period. Unused places hold NaN."""

    period: Float[Array, ""]
    events: Times  # in the order of `occasions`
    jumps: Times
    bends: Times  # kinks, and the shoulders of pulses
    is_switch: Bool[Array, " time"]  # of each bend, whether it has an exact place
    complete: Bool[Array, ""]

    @property
    def breaks(self) -> Times:
        return jnp.concatenate([self.events, self.jumps])


class Echoes(NamedTuple):
    """For each break in time, the age at each threshold: of those who are born then, and of those who cross then."""

    after: Float[Array, "time crossing"]
    before: Float[Array, "time crossing"]


def occasions(model: Model) -> list[str]:
    """The event at each of its times, in the model's order."""
    return [name for name, event in model.events.items() for _ in event.times]


def breeds_continuously(model: Model) -> bool:
    return any(law.names or law.text not in ("0", "0.0") for law in model.births.values())


@lru_cache(maxsize=64)
def selective_formula(model: Model) -> str:
    """The key of a formula that makes an event's effect jump from one individual to the next, if there is one."""
    for event in model.events.values():
        read = [rate for stage in model.stages for rate in event.on_individuals(stage)]
        sums = model.needs(*read, *event.on_whole()) & model.integrals.keys()
        for rate in model.behind(*read, *(weight for name in sums for weight in model.integrals[name].values())):
            compared = [each.names for each in switches(rate.tree, rate.tables) if each.jumps] if rate.tree else []
            if rate.breaks or model.local_names.intersection(name for names in compared for name in names):
                return rate.key
        # What an event does in one stage and not in the next jumps where that stage ends.
        if read and any(stage.inflow in model.stages for stage in model.stages.values()):
            return read[0].key
    return ""


def room_for(model: Model, params: Params) -> Room:
    """From Python: enough for these parameters and for those nearby."""
    assert model.period
    with jax.core.eval_context():
        period = float(model.period(params))
        if not (forcing_of(model) and 0 < period < np.inf):
            return Room(0, 0)
        ends, jumps = piece_ends(model, params, (1 + _OVERLAP) * period)
    pieces = 2 ** int(np.ceil(np.log2(2 * ends.size + _SPARE_PIECES)))
    return Room(pieces, jumps=int(np.sum(jumps & (ends > _OVERLAP * period))))


def calendar(model: Model, params: Params, room: Room) -> Calendar:
    assert model.period
    period = model.period(params)
    events = jnp.array([time(params) % period for event in model.events.values() for time in event.times], float)
    horizon = jax.lax.stop_gradient((1 + _OVERLAP) * period)
    forcing, line = forcing_of(model), timeline(model, params, horizon[None]) if room.pieces else None
    if forcing is None or line is None:
        return Calendar(period, events, jnp.zeros(0), jnp.zeros(0), jnp.zeros(0, bool), complete=jnp.array(True))
    ends, is_jump, complete = line.pieces(room.pieces)
    inside = (ends > _OVERLAP * period) & (ends < horizon)
    is_jump &= inside
    jumps = jnp.where(is_jump, ends % period, jnp.nan)[jnp.argsort(~is_jump)[: room.jumps]]
    # A jump for which there is no room still gets an edge, though no echoes.
    kept = is_jump & (jnp.cumsum(is_jump) <= room.jumps)
    is_kink = forcing.of_kind(Kind.KINK, forcing.thrown(*jax.lax.stop_gradient((ends, params)))).any(0)
    bends = jnp.where(inside & ~kept, ends % period, jnp.nan)
    return Calendar(period, events, jumps, bends, is_kink | is_jump, complete)


class Edges(NamedTuple):
    """The edges that a mesh should have, the more important first. Unused places hold NaN."""

    times: Times
    required: Bool[Array, " time"]


def wanted_edges(model: Model, days: Calendar, echoes: Echoes | None) -> Edges:
    period, count = days.period, days.events.size
    # Each part holds some times, and whether they are required.
    parts = [(days.events - by_precision(*_EVENT_LEAD) * period, True), (days.jumps, True), (days.bends, True)]
    if echoes:
        earlier = days.breaks[:, None] - echoes.before
        selective = (earlier[:count] - age_margin() * period).ravel()
        parts.append((selective, bool(selective_formula(model))))
        fainter = [earlier[count:], days.breaks[:, None] + echoes.after]
        if earlier.size * earlier.shape[1] <= _MOST_SECOND_ECHOES:
            fainter.append(earlier[:, :, None] - echoes.before[:, None])
        parts += [(each.ravel(), False) for each in fainter]
    times = jnp.concatenate([each for each, _ in parts]) % period
    required = np.concatenate([np.full(each.size, needed) for each, needed in parts])
    is_echo = np.arange(times.size) >= count + days.jumps.size + days.bends.size
    apart = abs((times[:, None] - times + period / 2) % period - period / 2)
    close = apart < period * np.where(required, by_precision(*_SAME_REQUIRED), by_precision(*_SAME_OPTIONAL))[:, None]
    repeated = is_echo & (close & np.tri(times.size, k=-1, dtype=bool)).any(1)
    times = jnp.where(repeated, jnp.nan, times)
    origin = jnp.where(jnp.isnan(times).all(), 0.0, jnp.nan)
    return Edges(jnp.append(times, origin), jnp.append(required, True))


class Mesh(NamedTuple):
    edges: Float[Array, " edge"]  # rising, and the last one period after the first
    occasion: Int[Array, " span"]  # that which happens at the start of each span, or −1

    @property
    def widths(self) -> Float[Array, " span"]:
        return jnp.diff(self.edges)

    def divided(self, parts: int) -> "Mesh":
        """With so many equal spans in place of each."""
        starts = self.edges[:-1, None] + self.widths[:, None] * (np.arange(parts) / parts)
        occasion = jnp.where(np.arange(parts) == 0, self.occasion[:, None], -1)
        return Mesh(jnp.append(starts.ravel(), self.edges[-1]), occasion.ravel())


def mesh_of(days: Calendar, wanted: Edges, spans: int) -> tuple[Mesh, Bool[Array, ""]]:
    """So many spans, and whether that is enough for the required edges. Any left over divide the widest evenly."""
    used = ~jnp.isnan(wanted.times)
    kept = used & (jnp.cumsum(used) <= spans)
    times = jnp.append(jnp.where(kept, wanted.times, jnp.inf), jnp.full(spans, jnp.inf))
    order = jnp.argsort(times, stable=True)[:spans]
    live = jnp.arange(spans) < kept.sum()
    close = times[order[0]] + days.period
    starts = jnp.where(live, times[order], close)
    widths = jnp.diff(starts, append=close[None])
    # Each further span goes where it shortens the longest, as seats go to parties by the highest averages.
    averages = jax.lax.stop_gradient(widths[:, None] / np.arange(1, spans + 1)).ravel()
    owners = jnp.argsort(-averages)[:spans] // spans
    parts = live + ((owners == np.arange(spans)[:, None]) & (jnp.arange(spans) < spans - kept.sum())).sum(1)
    ends = jnp.cumsum(parts)
    owner = (ends <= np.arange(spans)[:, None]).sum(1)
    rank = np.arange(spans) - (ends - parts)[owner]
    edges = jnp.append(starts[owner] + widths[owner] * rank / parts[owner], close)
    occasion = jnp.where((rank == 0) & (order[owner] < days.events.size), order[owner], -1)
    return Mesh(edges, occasion), days.complete & (kept | ~used | ~wanted.required).all()
