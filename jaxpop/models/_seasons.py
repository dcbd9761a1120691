"""Seasons and events as a user writes them, spelt out for each stage of a model."""

from collections.abc import Mapping

import numpy as np

from jaxpop.core.definition import Definition
from jaxpop.core.parts import Condition, Event, Stock
from jaxpop.core.rate import Rate, RateLike, as_rate, combined, substituted
from jaxpop.errors import InputError, suggest
from jaxpop.models._fields import Fields

Seasons = Mapping[str, RateLike]
Events = Mapping[str, Mapping[str, object]]

_ACTIONS = ("offspring", "survival", "set", "stock")


def with_seasons(fields: Fields, seasons: Seasons | None, events: Events | None) -> Fields:
    """The fields of a Model, with its period and events added."""
    model = Definition(**fields)
    added = Fields()
    if seasons is not None:
        _only(seasons, "seasons", ("period",))
        if "period" not in seasons:
            raise InputError("seasons.period: missing. Give the time after which every rate repeats.")
        period = as_rate(seasons["period"], "seasons.period")
        positive = Condition(
            combined("0 < {0} < inf", "seasons.period", period), "the period must be positive and finite."
        )
        added |= {"period": period, "conditions": (*model.conditions, positive)}
    if events is not None:
        _only(events, "events", None)
        added["events"] = {name: _event(model, given, f"events.{name}") for name, given in events.items()}
    return fields | added


def _only(given: object, key: str, known: tuple[str, ...] | None) -> Mapping[str, object]:
    """A table, which has no keys but the known ones."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: {given!r} cannot be used. Give a table of names and values.")
    for name in given:
        if known is not None and name not in known:
            raise InputError(f"{key}.{name}: unknown key. {suggest(str(name), known)}")
    return given


def _listed(value: object) -> list[object]:
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    return [*value] if isinstance(value, list | tuple) else [value]


def _event(model: Definition, given: Mapping[str, object], key: str) -> Event:
    _only(given, key, ("time", *_ACTIONS))
    if not (times := _listed(given.get("time", []))):
        raise InputError(f"{key}.time: missing. Give a number, a formula of the parameters, or a list of them.")
    if not any(action in given for action in _ACTIONS):
        raise InputError(f"{key}: nothing happens in this event. Give it one of {', '.join(_ACTIONS)}.")
    resets = _only(given.get("set", {}), f"{key}.set", (*model.state_names, *model.environment))
    values = {name: as_rate(value, f"{key}.set.{name}") for name, value in resets.items()}
    states = {name: {s: values[s] for s in stage.states if s in values} for name, stage in model.stages.items()}
    # The hermaphrodite model holds some individuals in two stages, of which P counts one.
    counted = list(model.integrals.get("P", model.stages))
    return Event(
        times=tuple(as_rate(time, f"{key}.time") for time in times),
        offspring=_by_stage(model, given.get("offspring"), f"{key}.offspring", counted),
        survival=_by_stage(model, given.get("survival"), f"{key}.survival", list(model.stages)),
        states={name: each for name, each in states.items() if each},
        environment={name: value for name, value in values.items() if name in model.environment},
        stock=tuple(each for one in _listed(given.get("stock", [])) for each in _stock(model, one, f"{key}.stock")),
    )


def _named(model: Definition, name: object, key: str) -> list[str]:
    """The stages that a user knows by one name: one for each kind of newborn."""
    groups = {name: [name] for name in model.stages} if not model.densities else model.densities
    known = [name for name in groups if name in model.stages]
    if not isinstance(name, str) or name not in known:
        fix = suggest(str(name), known) if known else "This model's stages cannot be treated apart."
        raise InputError(f"{key}: there is no stage '{name}'. {fix}")
    return list(groups[name])


def _by_stage(model: Definition, given: object, key: str, every: list[str]) -> dict[str, Rate]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(every, as_rate(given, key))
    return {
        stage: as_rate(value, f"{key}.{name}") for name, value in given.items() for stage in _named(model, name, key)
    }


def _stock(model: Definition, given: object, key: str) -> list[Stock]:
    """With no `stage` they are shared out like newborns. What is not given takes its value at birth."""
    given = given if isinstance(given, Mapping) else {"number": given}
    if "stage" in given:
        stages = _named(model, given["stage"], f"{key}.stage")
    elif len(model.births) == 1:
        stages = [name for name, stage in model.stages.items() if stage.inflow in model.births]
    else:
        raise InputError(f"{key}.stage: missing. With several species, name the stage that is stocked.")
    if "number" not in given:
        raise InputError(f"{key}.number: missing. Give the number of individuals who are added.")
    found = []
    for name in stages:
        stage, number = model.stages[name], as_rate(given["number"], f"{key}.number")
        _only(given, key, ("stage", "number", stage.variable, *stage.states))
        values = {other: as_rate(given[other], f"{key}.{other}") for other in given.keys() - {"stage", "number"}}
        at = values.pop(stage.variable, stage.start)
        for other, state in stage.states.items():
            if other not in values and not (state.birth and stage.inflow in model.births):
                raise InputError(f"{key}.{other}: missing. Give the value of this state for those who are stocked.")
            values.setdefault(other, substituted(state.birth, {stage.variable: stage.start}) if state.birth else at)
        share = _first_stage_share(model, name)
        if "stage" not in given:
            number = combined("{0} * {1}", number.key, number, share)
        elif len(stages) > 1:
            whole = " + ".join(f"{{{index + 2}}}" for index in range(len(stages)))
            shares = [_first_stage_share(model, other) for other in stages]
            number = combined(f"{{0}} * {{1}} / ({whole})", number.key, number, share, *shares)
        found.append(Stock(name, number, at, {other: values[other] for other in stage.states}))
    return found


def _first_stage_share(model: Definition, name: str) -> Rate:
    stage = model.stages[name]
    return stage.share if stage.inflow in model.births else _first_stage_share(model, stage.inflow)
