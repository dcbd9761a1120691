"""Resolves the names in a model's rates, and refuses what no solver could make sense of."""

import ast
import math
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np
from jaxtyping import Float

from jaxpop.core.definition import Definition
from jaxpop.core.formula import CONSTANTS
from jaxpop.core.rate import Rate
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.arrays import Either


def numbers(params: Mapping[str, Float[Either, ""] | float]) -> dict[str, float]:
    """The parameters as plain floats."""
    for name, value in params.items():
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
            raise InputError(f"parameters.{name}: {value!r} is not one number. To try many values, use a sweep.")
        if math.isnan(value):
            raise InputError(f"parameters.{name}: the value is NaN. Give a number.")
    return {name: float(value) for name, value in params.items()}


def check(model: Definition) -> None:
    _check_distinct(model)
    _check_references(model)
    shared = [*model.integrals, *model.births, *model.environment, *model.rates, "t"]
    whole = [name for name in shared if name not in model.local_names]
    for name, allowed in model.arguments.items():
        if name in model.rates:
            _check_uses(model, model.rates[name], allowed)
    _check_acyclic(model)
    _check_states(model)
    for name, stage in model.stages.items():
        own = [h for h, hierarchy in model.hierarchies.items() if name in model.integrals[hierarchy.integral]]
        weights = [each[name] for each in (*model.integrals.values(), *model.densities.values()) if name in each]
        for rate in model.behind(*model.rates_along(name), *weights):
            _check_uses(model, rate, [stage.variable, *stage.states, *own, *shared])
        before = model.stages.get(stage.inflow)
        for rate in model.behind(*stage.entry()):
            _check_uses(model, rate, [*([before.variable, *before.states] if before else [stage.variable]), *shared])
        for rate in model.behind(*stage.founders()):
            _check_uses(model, rate, [stage.variable, "t", *model.rates])
        for rate in (stage.start, stage.end, stage.share):
            _check_uses(model, rate, [])
    for rate in (*model.births.values(), *model.environment.values(), *filter(None, [model.ideal_births])):
        _check_uses(model, rate, whole)
    for event in model.events.values():
        for rate in event.on_whole():
            _check_uses(model, rate, whole)
    for name, rate in model.rates.items():
        _check_uses(model, rate, [*shared, *model.local_names] if name in model.local_names else whole)
    for rate in (
        *model.initial.values(),
        *filter(None, [model.period]),
        *(time for event in model.events.values() for time in event.times),
        *(at for r in model.every_rate() for at in (*(r.breaks or ()), *r.time_breaks)),
    ):
        _check_uses(model, rate, [])


def _check_distinct(model: Definition) -> None:
    meaning = dict.fromkeys(CONSTANTS, "a constant") | {"t": "the time"}
    kinds: dict[str, Iterable[str]] = {
        "the structuring variable": {stage.variable for stage in model.stages.values()},
        "a state": model.state_names,
        "a birth flux": model.births,
        "an integral": model.integrals,
        "a hierarchy": model.hierarchies,
        "an environment variable": model.environment,
        "a rate or total": model.rates,
        "a parameter": model.params,
    }
    for kind, names in kinds.items():
        for name in names:
            key = (
                f"parameters.{name}"
                if kind == "a parameter"
                else f"states.{name}"
                if name in model.state_names
                else name
            )
            if not name.isidentifier():
                raise InputError(
                    f"{key}: a name holds letters, digits and _ only, and starts with a letter. Rename it."
                )
            if name in meaning:
                raise InputError(f"{key}: '{name}' is already {meaning[name]}, so it cannot be {kind}. Rename it.")
            meaning[name] = kind


def _check_references(model: Definition) -> None:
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
    for name in sorted(model.environment.keys() - model.initial.keys()):
        raise InputError(f"initial.{name}: the environment variable '{name}' has no initial value. Give it one.")


def _check_states(model: Definition) -> None:
    for name, stage in model.stages.items():
        handed_on = model.stages[stage.inflow].states if stage.inflow in model.stages else {}
        for state_name, state in stage.states.items():
            key = f"states.{state_name}" if len(model.densities) == 1 else f"stages.{name}.states.{state_name}"
            if state.change is None:
                raise InputError(f"{key}.change: missing. Give the rate of change of {state_name}, or 0 to keep it.")
            if state.birth is None and state_name not in handed_on:
                raise InputError(
                    f"{key}.birth: missing. Give the value of {state_name} that an individual starts with."
                )
            if stage.initial and state.initial is None:
                raise InputError(
                    f"initial.{state_name}: the founders have no value of the state '{state_name}'. Give it as a "
                    f"number or a formula of {stage.variable}."
                )
        if stage.until and not _is_condition(model, stage.until.tree):
            raise InputError(f'{stage.until.key}: this must be a formula that compares, such as "U >= Up".')


def _is_condition(model: Definition, node: ast.expr | None) -> bool:
    match node:
        case ast.Compare(ops=operators):
            return not any(isinstance(operator, ast.Eq | ast.NotEq) for operator in operators)
        case ast.BoolOp(values=parts):
            return all(_is_condition(model, part) for part in parts)
        case ast.UnaryOp(ast.Not(), operand):
            return _is_condition(model, operand)
        case ast.Name(id=name) if name in model.rates:
            return _is_condition(model, model.rates[name].tree)
    return False


def _check_uses(model: Definition, rate: Rate, allowed: Iterable[str]) -> None:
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


def _check_acyclic(model: Definition) -> None:
    uses = {name: set(rate.names) for name, rate in (*model.rates.items(), *model.births.items())}
    uses |= {name: {used for w in weights.values() for used in w.names} for name, weights in model.integrals.items()}
    uses |= {name: {hierarchy.integral} for name, hierarchy in model.hierarchies.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        loop = error.args[1][::-1]
        raise InputError(f"'{loop[0]}' is defined through itself ({' uses '.join(loop)}). Break the loop.") from None
