"""Refuses the models whose periodic solutions would have wrong multipliers or sensitivities."""

import ast
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jaxpop.analysis.cycles.grid import has_pulses
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.periodic.calendar import breeds_continuously, selective_formula
from jaxpop.analysis.periodic.rare import has_clocks
from jaxpop.core.formula import children
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.core.seasons import require_seasons
from jaxpop.core.switches import switches
from jaxpop.core.validity import admissible, check_values, require_autonomous
from jaxpop.errors import InputError
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision


def _jumping_integrals(model: Model) -> set[str]:
    """Those that jump when a whole cohort passes a threshold, or leaves a stage."""

    def has_threshold(weight: Rate) -> bool:
        compared = [each for rate in model.behind(weight) if rate.tree for each in switches(rate.tree, rate.tables)]
        declared = any(rate.breaks for rate in model.behind(weight))
        return declared or any(each.jumps and model.local_names.intersection(each.names) for each in compared)

    def changes_at_exit(weights: dict[str, Rate], stage: str) -> bool:
        texts = [weights[name].text if name in weights else "" for name in (stage, *model.successors(stage))]
        return len(set(texts)) > 1

    return {
        name
        for name, weights in model.integrals.items()
        if any(map(has_threshold, weights.values()))
        or any(changes_at_exit(dict(weights), each) for each in model.stages)
    }


def _degree(model: Model, rate: Rate, names: set[str]) -> float:
    """Of a formula, as a polynomial in these integrals."""

    def of(node: ast.expr) -> float:
        match node:
            case ast.Name(id=name):
                named = model.rates.get(name) or model.births.get(name)
                return _degree(model, named, names) if named else name in names
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                return max(of(left), of(right))
            case ast.BinOp(left, ast.Mult(), right):
                return of(left) + of(right)
            case ast.BinOp(left, ast.Div(), right) if not of(right):
                return of(left)
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                return of(operand)
            case ast.Call(func=ast.Name(id="where"), args=[condition, *branches]) if not of(condition):
                return max(map(of, branches))
        return math.inf if any(map(of, children(node))) else 0

    return of(rate.tree) if rate.tree else math.inf if model.needs(rate) & names else 0


@contextmanager
def quietly() -> Iterator[None]:
    """A trial that overflows, or has a singular Jacobian, shows as a failure and needs no warning."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Diagonal number")
        yield


def require_supported(model: Model, params: Params) -> None:
    if by_precision(False, True):
        raise InputError("cycles need double precision. Leave JAX_ENABLE_X64 unset.")
    if not model.period:
        require_autonomous(model)
    if not HOST.call(admissible, model, params):
        check_values(model, params)
    require_seasons(model, params)
    read_by_events = model.reads(*model.seasonal_rates())
    for name in model.hierarchies:
        if has_pulses(model) or name in read_by_events:
            raise InputError(
                f"hierarchy.{name}: cycles cannot rank individuals within a pulse, or at an event. "
                "Simulate the model, or spread the pulse over a short season."
            )
    if not model.events or shape_of(model).rigid or has_clocks(model):
        return
    if breeds_continuously(model) and (key := selective_formula(model)):
        raise InputError(
            f"{key}: cycles cannot place this threshold of an event among continuous births, since growth "
            "depends on the population or its environment. Smooth the step with tanh."
        )
    jumping = _jumping_integrals(model) if has_pulses(model) else set()
    for rate in model.behind(*model.dynamics())[::-1]:
        if rate not in [model.rates.get(name) for name in model.totals] and _degree(model, rate, jumping) > 1:
            name = min(model.needs(rate) & jumping)
            raise InputError(
                f"{rate.key}: this is not linear in '{name}', which jumps when a pulse passes a threshold "
                f"at a time that depends on the population. For cycles, smooth the step in '{name}' with tanh."
            )
