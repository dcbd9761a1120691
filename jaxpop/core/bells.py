"""Bells whose place in a life is not known beforehand: in a state, or at an age or size that totals or time move.

They cannot be given breaks. Individuals are followed instead, in steps that close in on each bell's offset, which
`features` finds.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.core.features import Feature, Values, acting_rates, features_of, joined, moving_names
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.numerics.calling import call_lanes

_NARROW = 1 / 60  # of the range that individuals reach. Every mesh sees a wider bell
_SHARES = np.linspace(0.05, 0.95, 7)  # of that range, at which a bell's width is read
_FLAT = 22.0  # the offset beyond which a Gaussian is within 1e-9 of flat
_TYPICAL = 0.7  # stands for each total and state: any number that is neither 0 nor 1


def _variables(model: Model, stage: str) -> set[str]:
    return {*moving_names(model), *model.state_names, model.stages[stage].variable, "t"}


def _rates(model: Model, stage: str) -> list[Rate]:
    own, variables, along = model.stages[stage].variable, _variables(model, stage), model.rates_along(stage)

    def may_have_one(used: set[str]) -> bool:
        return not used.isdisjoint(model.state_names) or (own in used and len(used & variables) > 1)

    return [rate for rate in acting_rates(model) if rate in along and may_have_one(model.reads(rate))]


def inputs(model: Model, stage: str) -> list[str]:
    """The names that `bell_offsets` reads."""
    return sorted(model.reads(*_rates(model, stage)) & {*_variables(model, stage), *model.params})


def _bells(model: Model, stage: str, values: Values) -> list[Feature]:
    def is_moving_bell(feature: Feature) -> bool:
        is_moved = model.stages[stage].variable in feature.reads and len(feature.reads) > 1
        return feature.is_bell and (is_moved or not feature.reads.isdisjoint(model.state_names))

    given = {name: values[name] for name in inputs(model, stage)}
    found = features_of(model, _rates(model, stage), given, _variables(model, stage))
    return list({id(each.offset): each for own in found for each in own if is_moving_bell(each)}.values())


def bell_offsets(model: Model, stage: str, values: Values) -> Float[Array, " bell"]:
    """For one individual."""
    return joined(_bells(model, stage, values))


def _past_level(model: Model, stage: str, names: tuple[str, ...], bell: int, level: float, *given: Array) -> Array:
    typical = dict.fromkeys(_variables(model, stage), _TYPICAL)
    found = _bells(model, stage, typical | dict(zip(names, given, strict=True)))[bell]
    assert found.root is not None
    return jnp.sum(jnp.sign(found.root) * abs(found.offset)) - level


def bell_flanks(model: Model, stage: str, known: set[str]) -> Iterator[Rate]:
    """For each bell that only the `known` names move, two functions that change sign where its flanks flatten."""
    for index, reads in enumerate(_reads_of_bells(model, stage)):
        names = tuple(name for name in inputs(model, stage) if name in reads or name in model.params)
        for level in (-_FLAT, _FLAT) if reads <= known else ():
            gap = jnp.vectorize(partial(_past_level, model, stage, names, index, level))
            yield Rate(names, f"<bell {index} at {level}>", gap)


@lru_cache(maxsize=256)
def _reads_of_bells(model: Model, stage: str) -> tuple[frozenset[str], ...]:
    found: list[frozenset[str]] = []
    if _rates(model, stage):
        values = dict.fromkeys(inputs(model, stage), 1.0)
        jax.eval_shape(lambda values: found.extend(each.reads for each in _bells(model, stage, values)), values)
    return tuple(found)


def bell_movers(model: Model, stage: str) -> frozenset[str]:
    """The states, totals and so on that the stage's bells depend on. It is empty if there is none."""
    return frozenset().union(*_reads_of_bells(model, stage))


def _is_narrow(static: tuple[Model, str], params: Params, reach: Float[Array, ""]) -> Bool[Array, ""]:
    """The offset (x / w)² has the same curvature everywhere, so a bell need not be in the range to show its width."""
    model, stage = static
    own, typical = model.stages[stage], dict.fromkeys(_variables(model, stage), _TYPICAL)
    x = own.start(params) + reach * (_SHARES + _NARROW * np.array([[-1], [0], [1]])).ravel()
    offsets = jax.vmap(lambda x: bell_offsets(model, stage, typical | params | {own.variable: x}))(x)
    before, at, after = offsets.reshape(3, _SHARES.size, -1)
    return ((abs(before - 2 * at + after) > 2).sum(0) > _SHARES.size // 2).any()


def narrow_bell_movers(model: Model, stage: str, lanes: Mapping[str, np.ndarray], reach: np.ndarray) -> frozenset[str]:
    """What moves the stage's bells along age or size, if any is narrow at any of these parameters."""
    is_narrow = call_lanes(_is_narrow, (model, stage), dict(lanes), reach).any()
    return bell_movers(model, stage) - {model.stages[stage].variable} if is_narrow else frozenset()
