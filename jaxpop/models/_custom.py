"""A model of your own, from its equations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from jaxpop.core.model import Hierarchy, Model, Stage
from jaxpop.core.rate import Rate, RateLike, as_rate
from jaxpop.errors import InputError, suggest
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
        initial: The `density`, and each environment variable.
        **rates: `growth`, `mortality`, `fertility`, and any further quantities that other rates use by name.
    """
    named = {name: as_rate(value, f"rates.{name}") for name, value in rates.items()}
    changes = {name: as_rate(value, f"environment.{name}") for name, value in (environment or {}).items()}
    start_values = {name: as_rate(value, f"initial.{name}") for name, value in (initial or {}).items()}
    expected = [*changes, *([] if stages else ["density"])]
    for name in start_values.keys() - expected:
        raise InputError(f"initial.{name}: the model has nothing of that name to start. {suggest(name, expected)}")
    limits = {}
    if not stages:
        for name in ("growth", "mortality", "fertility"):
            if name not in named and not (name == "fertility" and births is not None):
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
                growth="growth",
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
        if flux not in laws and not fertile[offspring[flux]]:
            raise InputError(f"nothing is born into '{flux}'. Give a stage a fertility, or give a law in `births`.")
        laws.setdefault(flux, as_rate(offspring[flux], "rates.births"))
        if flux in arrivals:
            prefix = "" if len(fluxes) == 1 else f"{flux}_"
            named |= {f"{prefix}own_births": laws[flux], f"{prefix}immigration": arrivals[flux]}
            laws[flux] = as_rate(f"{prefix}own_births + {prefix}immigration", "rates.births")

    model = Model(
        name="custom",
        params=dict(params),
        stages=dict(stages),
        integrals=reported | {name: weights for name, weights in fertile.items() if weights},
        births={flux: laws[flux] for flux in fluxes},
        totals=(*reported, *changes),
        rates=named,
        hierarchies=dict(hierarchies or {}),
        environment=changes,
        initial=start_values,
        ideal_births=None if ideal_births is None else as_rate(ideal_births, "rates.ideal_births"),
        parents={flux: tuple(parents or [offspring[flux]] * bool(fertile[offspring[flux]])) for flux in fluxes},
        limits=limits,
    )
    _require_used(model, rates)
    return model


def _require_used(model: Model, rates: Iterable[str]) -> None:
    """A misspelt `immigration` or `births` would otherwise pass as a helper, and change the model in silence."""
    starts = [stage.initial for stage in model.stages.values()]
    used = model.reads(*model.dynamics(), *filter(None, [model.ideal_births, *starts]))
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
