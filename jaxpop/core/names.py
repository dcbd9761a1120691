"""Resolves the names in a model's rates, and refuses what no solver could make sense of."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.core.formula import CONSTANTS
from jaxpop.core.rate import Rate
from jaxpop.errors import InputError, suggest

if TYPE_CHECKING:
    from jaxpop.core.model import Model


def numbers(params: Mapping[str, Any]) -> dict[str, float]:
    """The parameters as plain floats."""
    for name, value in params.items():
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
            raise InputError(f"parameters.{name}: {value!r} is not one number. To try many values, use a sweep.")
        if math.isnan(value):
            raise InputError(f"parameters.{name}: the value is NaN. Give a number.")
    return {name: float(value) for name, value in params.items()}


def check(model: Model) -> None:
    _check_distinct(model)
    _check_references(model)
    shared = [*model.integrals, *model.births, *model.environment, *model.rates, "t"]
    whole = [name for name in shared if name not in model.local_names]
    for name, allowed in model.arguments.items():
        if name in model.rates:
            _check_uses(model, model.rates[name], allowed)
    _check_acyclic(model)
    for name, stage in model.stages.items():
        own = [h for h, hierarchy in model.hierarchies.items() if name in model.integrals[hierarchy.integral]]
        weights = [each[name] for each in (*model.integrals.values(), *model.densities.values()) if name in each]
        for rate in model.behind(stage.growth, stage.mortality, *weights):
            _check_uses(model, rate, [stage.variable, *own, *shared])
        for rate in model.behind(stage.initial) if stage.initial else ():
            _check_uses(model, rate, [stage.variable, "t", *model.rates])
        for rate in (stage.start, stage.end, stage.share):
            _check_uses(model, rate, [])
    for rate in (*model.births.values(), *model.environment.values(), *filter(None, [model.ideal_births])):
        _check_uses(model, rate, whole)
    for name, rate in model.rates.items():
        _check_uses(model, rate, [*shared, *model.local_names] if name in model.local_names else whole)
    for rate in (
        *model.initial.values(),
        *(at for r in model.every_rate() for at in (*(r.breaks or ()), *r.time_breaks)),
    ):
        _check_uses(model, rate, [])


def _check_distinct(model: Model) -> None:
    meaning = dict.fromkeys(CONSTANTS, "a constant") | {"t": "the time"}
    kinds: dict[str, Iterable[str]] = {
        "the structuring variable": {stage.variable for stage in model.stages.values()},
        "a birth flux": model.births,
        "an integral": model.integrals,
        "a hierarchy": model.hierarchies,
        "an environment variable": model.environment,
        "a rate or total": model.rates,
        "a parameter": model.params,
    }
    for kind, names in kinds.items():
        for name in names:
            key = f"parameters.{name}" if kind == "a parameter" else name
            if not name.isidentifier():
                raise InputError(
                    f"{key}: a name holds letters, digits and _ only, and starts with a letter. Rename it."
                )
            if name in meaning:
                raise InputError(f"{key}: '{name}' is already {meaning[name]}, so it cannot be {kind}. Rename it.")
            meaning[name] = kind


def _check_references(model: Model) -> None:
    sources = list(model.births)
    for name, stage in model.stages.items():
        if stage.inflow not in sources:
            raise InputError(
                f"stage '{name}': its inflow '{stage.inflow}' is neither a birth flux nor an earlier stage. "
                f"{suggest(stage.inflow, sources)}"
            )
        sources.append(name)
    for name, weights in model.integrals.items():
        for unknown in weights.keys() - model.stages.keys():
            raise InputError(f"integrals.{name}: there is no stage '{unknown}'. {suggest(unknown, model.stages)}")
    for name, hierarchy in model.hierarchies.items():
        if len(model.integrals.get(hierarchy.integral, ())) != 1:
            raise InputError(f"hierarchy.{name}: '{hierarchy.integral}' must be an integral over exactly one stage.")
        if model.reads(*model.integrals[hierarchy.integral].values()) & model.hierarchies.keys():
            raise InputError(f"hierarchy.{name}: the weight of '{hierarchy.integral}' cannot depend on a hierarchy.")
        for factor in hierarchy[1:]:
            _check_uses(model, factor, [])  # type: ignore[arg-type]
    for name in model.environment.keys() - model.initial.keys():
        raise InputError(f"initial.{name}: the environment variable '{name}' has no initial value. Give it one.")


def _check_uses(model: Model, rate: Rate, allowed: Iterable[str]) -> None:
    allowed = list(dict.fromkeys(allowed))
    for name in rate.names:
        if name in model.params or name in allowed:
            continue
        if name in rate.tables:
            raise InputError(f"{rate.key}: '{name}' is a table. Call it with an argument, as in {name}(a).")
        if name in {"t", *model.local_names, *model.integrals, *model.births, *model.environment, *model.rates}:
            raise InputError(
                f"{rate.key}: '{name}' cannot be used here; only {', '.join([*allowed, 'parameters'])} can."
                + " For other dependencies write a custom model." * (model.name != "custom")
            )
        raise InputError(
            f"{rate.key}: unknown name '{name}'. {suggest(name, [*allowed, *model.params])} "
            "If it is a new parameter, give it a value among the parameters."
        )


def _check_acyclic(model: Model) -> None:
    uses = {name: set(rate.names) for name, rate in (*model.rates.items(), *model.births.items())}
    uses |= {name: {used for w in weights.values() for used in w.names} for name, weights in model.integrals.items()}
    uses |= {name: {hierarchy.integral} for name, hierarchy in model.hierarchies.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        loop = error.args[1][::-1]
        raise InputError(f"'{loop[0]}' is defined through itself ({' uses '.join(loop)}). Break the loop.") from None
