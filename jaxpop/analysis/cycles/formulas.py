"""What the formulas say about the integrals that jump when a pulse passes a threshold, and who reads them."""

import ast
import math
from collections.abc import Iterator, Set
from functools import lru_cache

from jaxpop.analysis.cycles.grid import has_pulses
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.periodic.rare import has_clocks, shaping_rates
from jaxpop.analysis.periodic.span import grows_steadily
from jaxpop.core.formula import children
from jaxpop.core.model import Model
from jaxpop.core.rate import Rate
from jaxpop.core.switches import switches


def has_threshold(model: Model, rate: Rate, names: Set[str]) -> bool:
    """Whether a formula jumps with any of these, or with a named rate that reads them."""
    names = names | {name for name, named in model.rates.items() if model.reads(named) & names}
    compared = [each for own in model.behind(rate) if own.tree for each in switches(own.tree, own.tables)]
    return any(each.jumps and not names.isdisjoint(each.names) for each in compared)


def jumps_between_individuals(model: Model, rate: Rate) -> bool:
    return has_threshold(model, rate, model.local_names) or any(each.breaks for each in model.behind(rate))


def _jumping_integrals(model: Model) -> set[str]:
    """Those that jump when a whole cohort passes a threshold, or leaves a stage."""

    def changes_at_exit(weights: dict[str, Rate], stage: str) -> bool:
        texts = [weights[name].text if name in weights else "" for name in (stage, *model.successors(stage))]
        # Life ends at a fixed time only in a first stage whose variable is a clock.
        is_timed = grows_steadily(model, stage) and model.stages[stage].inflow in model.births
        has_end = bool(model.stages[stage].until) or not (stage in model.unbounded or is_timed)
        return len(set(texts)) > 1 or (has_end and stage in weights and not model.successors(stage))

    return {
        name
        for name, weights in model.integrals.items()
        if any(jumps_between_individuals(model, weight) for weight in weights.values())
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


def is_bent_by_jump(model: Model, rate: Rate, jumping: set[str]) -> bool:
    """Whether moving a jump of these integrals changes a rate by more than its slope times the area that moves."""
    may_differ_by_stage = len(model.stages) > 1 and rate not in model.environment.values()
    jumps_too = jumps_between_individuals(model, rate) or may_differ_by_stage
    degree = _degree(model, rate, jumping)
    return degree > 1 or (degree == 1 and (jumps_too or rate in shaping_rates(model)))


def readers_of_jumps(model: Model) -> Iterator[tuple[Rate, set[str]]]:
    """The rates that read integrals whose jumps move with the solution, innermost first; and all such integrals."""
    if has_pulses(model) and not (shape_of(model).rigid or has_clocks(model)):
        jumping, reported = _jumping_integrals(model), [model.rates.get(name) for name in model.totals]
        rates = model.behind(*model.dynamics())[::-1]
        yield from ((rate, jumping) for rate in rates if rate not in reported and model.needs(rate) & jumping)


@lru_cache(maxsize=64)
def delicate_integrals(model: Model) -> tuple[int, ...]:
    """The indices of those whose jumps move, and are read other than as an area."""
    read = [
        model.reads(rate) & jumping
        for rate, jumping in readers_of_jumps(model)
        if is_bent_by_jump(model, rate, jumping)
    ]
    return tuple(index for index, name in enumerate(model.integrals) if any(name in each for each in read))
