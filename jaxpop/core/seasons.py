"""Checks seasons and events: that every rate repeats with the period, and that events keep numbers positive."""

import math
from collections.abc import Iterator
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.core.model import Model, Params
from jaxpop.core.parts import Event
from jaxpop.core.rate import Rate
from jaxpop.core.scope import Scope
from jaxpop.errors import InputError
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall evenly, and on no round number at which a rate might jump
# The probes of a thorough check and of the quick one at each point of a batch: times, positions, periods later.
_THOROUGH, _QUICK = (4096, 16, (1, 7, 50, 365)), (32, 8, (1,))
_EVENT_POSITIONS = 128  # at which an event's rates are probed

# In float64 and in float32.
_DRIFT = (1e-7, 1e-3)  # by which a rate may differ for each period later, relative to its largest value
_DIFFERING = (0, 0.05)  # the share of times at which it may differ by more. Rounding can put a probe across a jump
_EXCESS = (1e-12, 1e-6)  # over an event's limits, that is taken for rounding


def is_seasonal(model: object) -> bool:
    return isinstance(model, Model) and model.period is not None


@lru_cache(maxsize=64)
def event_limits(model: Model) -> dict[Rate, float]:
    """The formulas of events that may not be negative, and the largest value of each."""
    limits: dict[Rate, float] = {}
    for event in model.events.values():
        limits |= dict.fromkeys(event.survival.values(), 1.0)
        limits |= dict.fromkeys([*event.offspring.values(), *(stock.number for stock in event.stock)], math.inf)
    return limits


def limit_message(model: Model, rate: Rate, found: str = "the value leaves its range") -> str:
    if event_limits(model)[rate] == 1:
        return (
            f"{rate.key}: {found}, but it is the share who remain and must lie between 0 and 1. Change the "
            "parameters, or bound it with min and max."
        )
    return f"{rate.key}: {found}, but a number of individuals cannot be negative. Bound it with max(..., 0)."


def _probe(
    model: Model, params: Params, rate: Rate, stage: str | None, times: Float[Array, "*time"], count: int
) -> Float[Array, "*time position"]:
    """A rate by time and position, among totals, states and an environment of no special size."""
    others = [*model.integrals, *model.births, *model.environment]
    generic = {name: 0.7 + 0.1 * index for index, name in enumerate(others)}
    scope = Scope(model, params | generic | {"t": times[..., None]})
    shape = (*times.shape, count)
    if stage is None:
        return jnp.broadcast_to(rate(scope), shape)
    own, shares = model.stages[stage], (np.arange(count) + _GOLDEN) / count
    start, end = own.start(params), own.end(params)
    x = start + (1e-3 * 1e6**shares if stage in model.unbounded else (end - start) * shares)
    spread = 1e-6 * 1e10**shares
    states = dict.fromkeys(model.state_names, spread)
    return jnp.broadcast_to(rate(scope.at(stage, x, dict.fromkeys(model.hierarchies, 0.3), states=states)), shape)


def _by_stage(model: Model) -> Iterator[tuple[Rate, str | None]]:
    """Each formula that a solver reads, and the stage whose individuals it is read for."""
    seen = set()
    for name, stage in model.stages.items():
        read = [(rate, name) for rate in model.rates_along(name)]
        read += [(rate, stage.inflow if stage.inflow in model.stages else name) for rate in stage.entry()]
        seen |= {rate for rate, _ in read}
        yield from read
    yield from ((rate, None) for rate in (*model.dynamics(), *model.seasonal_rates()) if rate not in seen)


def _timed(model: Model) -> list[tuple[Rate, str | None]]:
    return [(rate, stage) for rate, stage in _by_stage(model) if model.period and "t" in model.reads(rate)]


def _limited(model: Model) -> list[tuple[Rate, str | None, Event]]:
    """The limited formulas that can be checked beforehand. Those that read the population are checked as it runs."""
    unknown = {*model.integrals, *model.births, *model.environment, *model.state_names, *model.hierarchies}
    return [
        (rate, stage, event)
        for event in model.events.values()
        for stage, rate in (*event.survival.items(), *event.offspring.items(), *((None, s.number) for s in event.stock))
        if not model.reads(rate) & unknown
    ]


def _repeats(model: Model, params: Params, rate: Rate, stage: str | None, thorough: bool) -> Bool[Array, ""]:
    assert model.period
    count, positions, laps = _THOROUGH if thorough else _QUICK
    later = np.array([0, *laps], float)[:, None]
    times = model.period(params) * (later + np.arange(1, count + 1) * _GOLDEN % 1)
    values = _probe(model, params, rate, stage, times, positions)
    sizes = jnp.where(jnp.isfinite(values[0]), abs(values[0]), 0).max(0)
    differs = abs(values[1:] - values[0]) > by_precision(*_DRIFT) * later[1:, None] * sizes
    return differs.any(2).mean(1).max() <= by_precision(*_DIFFERING)


def _worst(model: Model, params: Params, rate: Rate, stage: str | None, event: Event) -> Float[Array, ""]:
    """The value that lies farthest outside the limits, or 0 if none does."""
    times = jnp.stack([time(params) for time in event.times])
    values = _probe(model, params, rate, stage, times, _EVENT_POSITIONS).ravel()
    excess = jnp.nan_to_num(jnp.maximum(-values, values - event_limits(model)[rate]), nan=0.0)
    return jnp.where(excess.max() > by_precision(*_EXCESS), values[excess.argmax()], 0)


def seasons_hold(model: Model, params: Params) -> list[Bool[Array, ""]]:
    """The quick check, for traced code."""
    repeats = [_repeats(model, params, *each, thorough=False) for each in _timed(model)]
    return repeats + [_worst(model, params, *each) == 0 for each in _limited(model)]


def _findings(
    model: Model, params: Params
) -> tuple[list[Bool[Array, ""]], list[Float[Array, ""]], Float[Array, ""] | None]:
    repeats = [_repeats(model, params, *each, thorough=True) for each in _timed(model)]
    return (
        repeats,
        [_worst(model, params, *each) for each in _limited(model)],
        model.period(params) if model.period else None,
    )


def require_seasons(model: Model, params: Params) -> None:
    """The thorough check, which raises with the key and the fix."""
    if not (_timed(model) or _limited(model)):
        return
    repeats, worst, period = HOST.call(_findings, model, params)
    for (rate, _), holds in zip(_timed(model), repeats, strict=True):
        if not holds:
            keys = dict.fromkeys(each.key for each in model.behind(rate) if "t" in each.names)
            raise InputError(
                f"{' or '.join(keys)}: this does not repeat with seasons.period = {float(period):g}. Correct the "
                f"period, or let the time enter as mod(t, {model.period}) or as sin(2 * pi * t / ({model.period}))."
            )
    for (rate, *_), value in zip(_limited(model), map(float, worst), strict=True):
        if value:
            raise InputError(limit_message(model, rate, f"the value is {value:.4g}"))
