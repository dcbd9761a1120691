"""The compiled parts of the periodic equations, each with its derivatives by its own few inputs.

They work on blocks of a fixed number of lanes, so that one compilation serves every mesh. A lane's `state` holds, stage
after stage, the cohort's number and then its traits. `values` are the integrals and then the environment variables.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxpop.analysis.cycles.cuts import Cutting, is_selective
from jaxpop.analysis.periodic import life
from jaxpop.analysis.periodic.calendar import Times, breeds_continuously
from jaxpop.analysis.periodic.nodes import NODES, Lanes, polynomial
from jaxpop.analysis.periodic.pulses import reset_environment, strike
from jaxpop.analysis.periodic.rare import has_clocks, shaping_rates
from jaxpop.analysis.periodic.span import LONGEST_STRIDE, Cohorts, Population, Span, grows_steadily
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.compiling import STEPWISE, compiled
from jaxpop.numerics.flow import HOST

State = Float[Array, "row lane"]
Inputs = Float[Array, "input lane"]  # what the cohorts feel
Outputs = Float[Array, "output lane"]  # their new state, and then what they add to the sums
Slopes = Float[Array, "input output lane"]  # by the rows of the state that vary, and then by the inputs
_Carried = tuple[State, Bool[Array, "stage lane"], Float[Array, "stage lane"]]  # with who is present, and their strides
Rest = TypeVar("Rest")

# The size of one call of a kernel. A larger block takes fewer calls, and wastes more on padding.
_LANES, _RANKED_LANES = 64, 128  # with continuous births
_PULSE_LANES, _RANKED_PULSE_LANES = 4, 32  # with pulses alone
_SPANS = 8
_TIMES = 256  # for the rates of the whole population


class Shape(NamedTuple):
    """What the rows of the kernels' arrays stand for."""

    values: tuple[str, ...]
    felt: tuple[str, ...]  # the values that individuals feel between events, and then the hierarchies
    hierarchies: tuple[str, ...]  # those that are felt, between events or at them
    numbers: tuple[int, ...]  # the row of the state at which each stage begins
    rows: int
    varying: tuple[int, ...]  # the rows of the state that the population can change
    rigid: bool  # whether an individual's traits are the same in any population
    records: bool  # whether the times at which cohorts cross thresholds are known only from following them
    cuts: bool  # whether an event may part a group of cohorts at a place that depends on the population
    ranks_act: bool  # whether an individual's rank changes its own course, and so the ranks of others
    lanes: int  # in one call of a kernel
    spans: int


@lru_cache(maxsize=64)
def shape_of(model: Model) -> Shape:
    values = (*model.integrals, *model.environment)
    weights = [weight for each in model.integrals.values() for weight in each.values()]
    motion = [rate for stage in model.stages.values() for rate in (*stage.motion(), *stage.entry())]
    gaps = [each.gap for own in model.thresholds.values() for each in own.each]
    ranking = [rate for rate in model.seasonal_rates() if model.reads(rate) & model.hierarchies.keys()]
    read = model.reads(*motion, *weights, *gaps, *ranking)
    read |= model.reads(*(law for name, law in model.births.items() if {name, "births"} & read))
    stocked = [rate for event in model.events.values() for s in event.stock for rate in (s.at, *s.states.values())]
    rigid = not model.reads(*shaping_rates(model), *stocked) & {*values, *model.births, "births"}
    *numbers, rows = np.cumsum([0, *(2 + len(stage.states) for stage in model.stages.values())]).tolist()
    # Age varies with nothing, unless it counts from the end of an earlier stage.
    clocks = [
        row + 1
        for row, (name, stage) in zip(numbers, model.stages.items(), strict=True)
        if grows_steadily(model, name) and stage.inflow in model.births and not stocked
    ]
    varying = numbers if rigid else [row for row in range(rows) if row not in clocks]
    felt = tuple(name for name in (*values, *model.hierarchies) if name in read)
    crossings_move = not (rigid or has_clocks(model))
    records = bool(model.period) and (bool(stocked) or crossings_move)
    hierarchies = tuple(name for name in felt if name in model.hierarchies)
    has_groups = breeds_continuously(model) or bool(hierarchies)
    cuts = has_groups and crossings_move and is_selective(model)
    if breeds_continuously(model):
        lanes = _RANKED_LANES if hierarchies else _LANES
    else:
        lanes = _RANKED_PULSE_LANES if hierarchies else _PULSE_LANES
    ranks_act = bool(model.reads(*motion) & {*hierarchies})
    return Shape(
        values=values,
        felt=felt,
        hierarchies=hierarchies,
        numbers=tuple(numbers),
        rows=rows,
        varying=tuple(varying),
        rigid=rigid,
        records=records,
        cuts=cuts,
        ranks_act=ranks_act,
        lanes=lanes,
        spans=1 if ranks_act else _SPANS,  # ranks that act are settled between all the lanes, span by span
    )


class Setting(NamedTuple):
    """What stays the same throughout a period."""

    params: Float[Either, " parameter"]
    logarithmic: Bool[Either, " value"]  # which values are given as logarithms
    tolerance: Float[Either, ""]


def _given(model: Model, setting: Setting, values: dict[str, Array]) -> Params:
    """The parameters and these values by name, with logarithms undone."""
    flags = dict(zip(shape_of(model).values, setting.logarithmic, strict=True))
    plain = {
        name: jnp.where(flags[name], jnp.exp(value), value) if name in model.environment else value
        for name, value in values.items()
    }
    return dict(zip(model.params, setting.params, strict=True)) | plain


def _population(
    model: Model, state: State, present: Bool[Array, "stage lane"], strides: Float[Array, "stage lane"]
) -> Population:
    parts = zip(model.stages, jnp.split(state, shape_of(model).numbers[1:]), present, strides, strict=True)
    return {name: Cohorts(part[0], part[1:], here, stride) for name, part, here, stride in parts}


def _state(population: Population) -> State:
    return jnp.concatenate([part for each in population.values() for part in (each.number[None], each.traits)])


def _with_slopes(
    function: Callable[[State, Inputs], tuple[Outputs, Rest]], rows: tuple[int, ...], state: State, inputs: Inputs
) -> tuple[Outputs, Rest, Slopes]:
    """Lanes do not touch each other, so one derivative serves for the same input in all of them."""
    units = np.eye(len(state) + len(inputs))[[*rows, *range(len(state), len(state) + len(inputs))]]

    def along(unit: Float[Array, " input"]) -> tuple[Outputs, Outputs, Rest]:
        tangents = jnp.split(unit[:, None] + jnp.zeros(state.shape[1]), [len(state)])
        return jax.jvp(function, (state, inputs), tuple(tangents), has_aux=True)

    outputs, slopes, rest = jax.vmap(along, out_axes=(None, 0, None))(jnp.asarray(units))
    return outputs, rest, slopes


class Across(NamedTuple):
    """The cohorts after the last of some spans, and what happened in each."""

    state: Float[Either, "row lane"]
    present: Bool[Either, "stage lane"]
    moments: Float[Either, "span integral*mode lane"]
    crossings: Float[Either, "span crossing lane"]
    failed: Bool[Either, "span lane"]
    slopes: Float[Either, "span input output lane"]


def across_spans(
    static: tuple[Model, bool],
    setting: Setting,
    times: Float[Array, "span 2"],
    state: State,
    present: Bool[Array, "stage lane"],
    begins: Float[Array, "span lane"],
    felt: Float[Array, "span felt*node lane"],
) -> Across:
    """A lane sets out at the share `begins` of a span. Where that is 1 it waits, and is left as it is."""
    model, linearised = static
    shape = shape_of(model)

    def across(carry: _Carried, own: tuple[Float[Array, " 2"], Lanes, Inputs]) -> tuple[_Carried, tuple[Array, ...]]:
        (state, present, strides), ((start, width), begin, felt) = carry, own
        waits = begin == 1

        def advance(state: State, felt: Inputs) -> tuple[Outputs, tuple[Array, ...]]:
            def surroundings(share: Float[Array, "... lane"]) -> Params:
                nodes = zip(shape.felt, felt.reshape(-1, NODES, begin.size), strict=True)
                return _given(model, setting, {name: polynomial(each, share) for name, each in nodes})

            span = Span(model, _given(model, setting, {}), start, width, surroundings, setting.tolerance)
            population = _population(model, state, present & ~waits, strides)
            crossed = life.cross(span, population, begin, tuple(model.integrals), shape.records)
            moments = [sum(each.values(), jnp.zeros(())) for each in crossed.moments.values()]
            still = jnp.where(waits, present, jnp.stack([each.present for each in crossed.population.values()]))
            after = jnp.where(waits, state, _state(crossed.population))
            further = jnp.stack([each.stride for each in crossed.population.values()])
            return jnp.concatenate([after, *moments]), (still, further, crossed.crossings, crossed.failed)

        outputs, (still, strides, crossings, failed), slopes = (
            _with_slopes(advance, shape.varying, state, felt)
            if linearised
            else (*advance(state, felt), jnp.zeros((0, begin.size)))
        )
        return (outputs[: shape.rows], still, strides), (outputs[shape.rows :], crossings, failed, slopes)

    first = state, present, jnp.full(present.shape, LONGEST_STRIDE, float)
    (state, present, _), each = jax.lax.scan(across, first, (times, begins, felt))
    return Across(state, present, *each)


def at_event(
    static: tuple[Model, str],
    setting: Setting,
    time: Float[Array, ""],
    state: State,
    present: Bool[Array, "stage lane"],
    is_pulse: Bool[Array, " lane"],
    before: Float[Array, "value+hierarchy lane"],
) -> tuple[Outputs, Bool[Array, "limit lane"], Slopes]:
    """The state after an event, what each lane added to each integral before it, and its offspring; faults; slopes."""
    model, name = static
    shape = shape_of(model)

    def happen(state: State, before: Inputs) -> tuple[Outputs, Bool[Array, "limit lane"]]:
        def given(before: Float[Array, "value+hierarchy ..."]) -> Params:
            named = dict(zip((*shape.values, *shape.hierarchies), before, strict=True))
            return _given(model, setting, named) | {"t": time}

        population = _population(model, state, present, present)
        outcome = strike(model, name, given(before), population, is_pulse, tuple(model.integrals))
        if shape.cuts:
            is_grouped = ~is_pulse | bool(shape.hierarchies)
            outcome = Cutting(model, name, given, before, population, is_grouped).corrected(outcome)
        sums = jnp.stack([*outcome.integrals.values(), *outcome.offspring.values()])
        return jnp.concatenate([jnp.where(present.any(0), _state(outcome.population), state), sums]), outcome.faults

    outputs, faults, slopes = _with_slopes(happen, shape.varying, state, before)
    return outputs, faults, slopes


class Whole(NamedTuple):
    """What depends on the population as a whole, at some times. Its slopes have a last axis for the values."""

    births: Float[Either, "species time ..."]
    change: Float[Either, "variable time ..."]  # of the environment, in the coordinates that it is given in
    totals: Float[Either, "output time ..."]
    newborn: Float[Either, "row time ..."]  # the state of one of each species
    resets: Float[Either, "event variable time ..."]
    stocks: Float[Either, "stock row time ..."]


def _whole(model: Model, setting: Setting, times: Times, values: Float[Array, "value time"]) -> Whole:
    shape = shape_of(model)
    given = _given(model, setting, dict(zip(shape.values, values, strict=True))) | {"t": times}
    scope, logarithmic = Scope(model, given), setting.logarithmic[len(model.integrals) :]

    def rows(items: list[Float[Array, " #time"]]) -> Float[Array, "item time"]:
        return jnp.array([jnp.broadcast_to(each, times.shape) for each in items], float).reshape(-1, times.size)

    changes = zip(model.environment.items(), logarithmic, strict=True)
    newborn = _state(life.newborns(scope, dict.fromkeys(model.births, jnp.ones(times.size))))
    stocks = []
    for stock in (stock for event in model.events.values() for stock in event.stock):
        first = shape.numbers[list(model.stages).index(stock.stage)]
        states = [stock.states[name] for name in model.stages[stock.stage].states]
        own = rows([rate(scope) for rate in (stock.number, stock.at, *states)])
        stocks.append(newborn.at[np.array(shape.numbers)].set(0).at[first : first + len(own)].set(own))
    resets = [rows(reset_environment(model, name, given)) for name in model.events]
    resets = [jnp.where(logarithmic[:, None], jnp.log(each), each) for each in resets]
    return Whole(
        rows([scope[name] for name in model.births]),
        rows([rate(scope) / jnp.where(is_log, scope[name], 1) for (name, rate), is_log in changes]),
        rows([scope[name] for name in model.outputs]),
        newborn,
        jnp.array(resets, float).reshape(len(resets), len(model.environment), times.size),
        jnp.array(stocks, float).reshape(len(stocks), shape.rows, times.size),
    )


def _whole_with_slopes(
    model: Model, setting: Setting, times: Times, values: Float[Array, "value time"]
) -> tuple[Whole, Whole]:
    def along(unit: Float[Array, " value"]) -> tuple[Whole, Whole]:
        tangent = jnp.broadcast_to(unit[:, None], values.shape)
        return jax.jvp(lambda values: _whole(model, setting, times, values), (values,), (tangent,))

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(len(values)))


class Rates(NamedTuple):
    values: Whole
    slopes: Whole

    def part(self, first: int, last: int) -> "Rates":
        values = (each[..., first:last] for each in self.values)
        slopes = (each[..., first:last, :] for each in self.slopes)
        return Rates(Whole(*values), Whole(*slopes))


def rates_at(
    model: Model, setting: Setting, times: Float[np.ndarray, " time"], values: Float[np.ndarray, "value time"]
) -> Rates:
    blocks = np.minimum(np.arange(-(-times.size // _TIMES) * _TIMES), times.size - 1).reshape(-1, _TIMES)
    parts = [HOST.call(_whole_with_slopes, model, setting, times[each], values[:, each]) for each in blocks]
    plain, slopes = (zip(*each, strict=True) for each in zip(*parts, strict=True))
    joined = Whole(*(np.concatenate(each, -1) for each in plain)), Whole(*(np.concatenate(each, -2) for each in slopes))
    return Rates(*joined).part(0, times.size)


class Blocks:
    """Runs a kernel over any number of lanes, which are the last axis throughout."""

    def __init__(
        self, kernel: Callable[..., tuple[Array, ...]], static: tuple[Model, bool | str], setting: Setting
    ) -> None:
        self._kernel, self._static, self._setting = compiled(kernel, STEPWISE), static, setting
        self._size = shape_of(static[0]).lanes
        self._code: Callable[..., tuple[Array, ...]] | None = None

    def __call__(
        self, times: Float[np.ndarray, "..."], *arrays: Shaped[np.ndarray, "... lane"]
    ) -> list[Shaped[np.ndarray, "... lane"]]:
        count, results = arrays[0].shape[-1], []
        for start in range(0, count, self._size):
            lanes = np.arange(start, start + self._size)
            block = (self._setting, times, *(each.take(lanes, -1, mode="clip") for each in arrays))
            self._code = self._code or self._kernel.executable(self._static, *block)
            results.append(self._code(*block))
        return [np.concatenate(each, -1)[..., :count] for each in zip(*results, strict=True)]
