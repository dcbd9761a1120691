"""A model of your own, from its equations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from jaxpop.core.model import Hierarchy, Model, Stage
from jaxpop.core.offspring import sources_of
from jaxpop.core.parts import AGES, StateLike
from jaxpop.core.rate import Rate, RateLike, as_rate
from jaxpop.errors import InputError, suggest
from jaxpop.models._fields import Fields
from jaxpop.models._newborns import Newborns, copy_stages
from jaxpop.models._seasons import Events, Seasons, with_seasons
from jaxpop.models._states import inherit_states, resolve_states
from jaxpop.models.template import DENSITY, NON_NEGATIVE

_KEYWORDS = ("growth", "mortality", "fertility", "births", "immigration", "ideal_births", "integrals", "environment")


def custom(
    params: Mapping[str, float],
    *,
    variable: str = "s",
    start: RateLike = 0,
    end: RateLike = math.inf,
    stages: Mapping[str, Stage] | None = None,
    integrals: Mapping[str, RateLike | Mapping[str, RateLike]] | None = None,
    hierarchies: Mapping[str, Hierarchy] | None = None,
    environment: Mapping[str, RateLike] | None = None,
    births: RateLike | Mapping[str, RateLike] | None = None,
    immigration: RateLike | Mapping[str, RateLike] | None = None,
    ideal_births: RateLike | None = None,
    parents: Sequence[str] | None = None,
    initial: Mapping[str, RateLike] | None = None,
    states: Mapping[str, StateLike] | RateLike | None = None,
    newborns: Newborns | RateLike | None = None,
    seasons: Seasons | RateLike | None = None,
    events: Events | RateLike | None = None,
    **rates: RateLike,
) -> Model:
    """A model from its life history. Any rate may use the variable, the parameters, `t`, and any name defined here.

    `P` is the whole population, and `offspring` the integral of fertility.

    Args:
        params: The numbers that the rates use.
        variable, start, end: The structuring variable and its range.
        stages: Several stages or species, in place of the range and of `growth`, `mortality`, `fertility` and the
            initial `density`. Each stage's name is then a total. Each `inflow` that is not a stage is the birth flux
            of a species, whose fertility integral is `FLUX_offspring`.
        integrals: Weights to integrate the density against: one for all stages, or a dict by stage.
        hierarchies: Integrals that an individual feels by its rank.
        environment: The right-hand side of each variable's ODE.
        births: The birth law, by default `offspring`; for several species, a dict by flux.
        immigration: Newborns from outside, likewise.
        ideal_births: The birth law with unlimited mates, for R0. By default R0 linearises `births` at extinction.
        parents: The integrals through which genes are passed on, for invasion fitness. By default `offspring`.
        initial: The `density`, each environment variable, and each state of the founders.
        states: Numbers that each individual carries: `{"L": {"birth": "Lb", "change": "v * (feeding - L)"}}`.
        newborns: Several states at birth: `[{"share": 0.3, "L": 0.1}, {"share": 0.7, "L": 0.2}]`, or a distribution,
            `{"L": {"range": [0.1, 0.3], "density": "exp(-L)", "nodes": 8}}`.
        seasons: `{"period": 1}`, the time after which every rate and event repeats.
        events: By name, each a dict of its `time` and any of `offspring`, `survival`, `set` and `stock`.
        **rates: `growth`, `mortality`, `fertility`, and any further quantities that other rates use by name.
            `growth` is 1 by default if the variable is `a` or `age`.
    """
    dicts = {"stages": stages, "integrals": integrals, "hierarchies": hierarchies, "environment": environment}
    for name in dicts:
        _table(dicts, name)
    if initial and not isinstance(initial, Mapping):
        raise InputError('initial: give a dict, such as {"density": "exp(-s)"}.')
    # Any of these four words may also name a helper, and is then a number, a formula or a function.
    tables: dict[str, Any] = {"states": states, "newborns": newborns, "seasons": seasons, "events": events}
    rates |= {name: tables.pop(name) for name, given in list(tables.items()) if _is_helper(given)}
    has_pulses = any(isinstance(each, Mapping) and "offspring" in each for each in _table(tables, "events").values())
    named = {name: as_rate(value, f"rates.{name}") for name, value in rates.items()}
    changes = {name: as_rate(value, f"environment.{name}") for name, value in (environment or {}).items()}
    start_values = {name: as_rate(value, f"initial.{name}") for name, value in (initial or {}).items()}
    state_names = [*_table(tables, "states"), *(name for stage in (stages or {}).values() for name in stage.states)]
    expected = [*changes, *state_names, *([] if stages else ["density"])]
    for name in start_values.keys() - expected:
        raise InputError(f"initial.{name}: the model has nothing of that name to start. {suggest(name, expected)}")
    limits = {}
    if not stages:
        optional = {"growth": variable in AGES, "mortality": False, "fertility": births is not None or has_pulses}
        for name in optional:
            if name not in named and not optional[name]:
                hint = "".join(f" Is '{other}' meant for it?" for other in get_close_matches(name, named, 1, 0.75))
                raise InputError(f"rates.{name}: missing. Give it as a formula of {variable}.{hint}")
        if "density" in start_values:
            named["density"] = start_values.pop("density")
        own = {name: name if name in named else None for name in ("fertility", "density")}
        bounds = as_rate(start, "structure.start"), as_rate(end, "structure.end")
        stages = {
            "density": Stage(
                variable,
                *bounds,
                growth="growth" if "growth" in named else 1,
                mortality="mortality",
                fertility=own["fertility"],
                initial=own["density"],
            )
        }
        limits = {"mortality": NON_NEGATIVE, "fertility": NON_NEGATIVE, "density": DENSITY}

    species: dict[str, str] = {}
    for name, stage in stages.items():
        if stage.inflow in stages and stage.inflow not in species:
            raise InputError(f"stage '{name}': it is fed by '{stage.inflow}', which must come before it.")
        species[name] = species.get(stage.inflow, stage.inflow)
    founders = {name: start_values.pop(name) for name in state_names if name in start_values and name not in changes}
    stages = inherit_states(stages, _table(tables, "states"), founders)
    fluxes = list(dict.fromkeys(species.values()))
    if len(fluxes) > 1 and ("births" in fluxes or ideal_births is not None or parents is not None):
        raise InputError(
            "with several species, give each flux a name other than 'births', and leave out ideal_births and parents."
        )
    offspring = {flux: "offspring" if len(fluxes) == 1 else f"{flux}_offspring" for flux in fluxes}

    one = as_rate(1, "integrals.P")
    reported = {"P": dict.fromkeys(stages, one)} | {name: {name: one} for name in stages if len(stages) > 1}
    fertile = {
        offspring[flux]: {
            name: stage.fertility for name, stage in stages.items() if stage.fertility and species[name] == flux
        }
        for flux in fluxes
    }
    for name, weight in (integrals or {}).items():
        if name in reported or name in fertile:
            raise InputError(f"integrals.{name}: '{name}' is built in. Remove it, or rename it.")
        by_stage = weight if isinstance(weight, Mapping) else dict.fromkeys(stages, weight)
        reported[name] = {stage: as_rate(value, f"integrals.{name}") for stage, value in by_stage.items()}

    laws, arrivals = _by_flux(births, fluxes, "births"), _by_flux(immigration, fluxes, "immigration")
    for flux in fluxes:
        if flux not in laws and not fertile[offspring[flux]] and not has_pulses:
            raise InputError(f"nothing is born into '{flux}'. Give a stage a fertility, or give a law in `births`.")
        laws.setdefault(flux, as_rate(offspring[flux] if fertile[offspring[flux]] else 0, "rates.births"))
        if flux in arrivals:
            own_births, immigrants = sources_of(flux, fluxes)
            named |= {own_births: laws[flux], immigrants: arrivals[flux]}
            laws[flux] = as_rate(f"{own_births} + {immigrants}", "rates.births")

    copies = copy_stages(stages, tables.get("newborns"))

    def on_copies(weights: Mapping[str, Rate]) -> dict[str, Rate]:
        return {copy: weight for name, weight in weights.items() for copy in copies.names.get(name, [name])}

    fields: Fields = {
        "name": "custom",
        "params": dict(params),
        "stages": {name: resolve_states(stage, stage.inflow in fluxes) for name, stage in copies.stages.items()},
        "integrals": {name: on_copies(each) for name, each in (reported | fertile).items() if each or name in reported},
        "births": {flux: laws[flux] for flux in fluxes},
        "totals": (*reported, *changes),
        "rates": named,
        "hierarchies": dict(hierarchies or {}),
        "environment": changes,
        "initial": start_values,
        "densities": {name: on_copies({name: as_rate(1, name)}) for name in stages},
        "ideal_births": None if ideal_births is None else as_rate(ideal_births, "rates.ideal_births"),
        "parents": {flux: tuple(parents or [offspring[flux]] * bool(fertile[offspring[flux]])) for flux in fluxes},
        "conditions": copies.conditions,
        "birth_distributions": copies.distributions,
        "limits": limits,
    }
    model = Model(**with_seasons(fields, tables.get("seasons"), tables.get("events")))
    _require_used(model, rates)
    return model


def _is_helper(given: object) -> bool:
    return given is not None and not isinstance(given, Mapping | list | tuple)


def _table(tables: Mapping[str, object], name: str) -> Mapping[str, Any]:
    given = tables.get(name) or {}
    if not isinstance(given, Mapping):
        raise InputError(f"{name}: a {type(given).__name__} cannot be used. Give a dict, with a name for each.")
    return given


def _require_used(model: Model, rates: Iterable[str]) -> None:
    """A misspelt `immigration` or `births` would otherwise pass as a helper, and change the model in silence."""
    starts = [rate for stage in model.stages.values() for rate in stage.founders()]
    used = model.reads(*model.dynamics(), *model.seasonal_rates(), *starts, *filter(None, [model.ideal_births]))
    for name in (name for name in rates if name not in used):
        near = "".join(f" Did you mean '{other}'?" for other in get_close_matches(name, _KEYWORDS, 1) if other != name)
        raise InputError(f"rates.{name}: nothing uses this rate.{near or ' Use it in another formula, or remove it.'}")
    for name in model.hierarchies.keys() - used:
        raise InputError(f"hierarchy.{name}: no rate uses this hierarchy. Use it in a formula, or remove it.")


def _by_flux(given: RateLike | Mapping[str, RateLike] | None, fluxes: list[str], key: str) -> dict[str, Rate]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) and len(fluxes) > 1:
        raise InputError(f"{key}: with several species, give a dict by flux ({', '.join(fluxes)}).")
    by_flux = given if isinstance(given, Mapping) else {fluxes[0]: given}
    for name in by_flux.keys() - fluxes:
        raise InputError(f"{key}: no stage has the inflow '{name}'. {suggest(name, fluxes)}")
    return {name: as_rate(value, f"rates.{key}") for name, value in by_flux.items()}
