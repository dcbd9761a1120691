"""Gathers the places where a model's rates jump or kink, so that a mesh can have edges there."""

import ast
import math
from collections.abc import Iterator

import jax

from jaxpop.core.definition import Definition
from jaxpop.core.rate import Rate, from_tree
from jaxpop.core.switches import Switch, plain_number, switches
from jaxpop.errors import InputError

MAX_BREAKS = 2_000


def find_breaks(model: Definition, variable: str, *rates: Rate, may_move: bool = False) -> tuple[Rate, ...]:
    """Where these rates jump or kink along a variable, as formulas of the parameters.

    A jump in age or size off the mesh would give silently wrong derivatives, so one that cannot be located is refused,
    unless it `may_move`: it is then a threshold. Those in time are found by `timeline`.
    """
    found: list[Rate] = []
    for rate in model.behind(*rates):
        if rate.breaks is not None:
            found += rate.breaks
        elif compared := sorted(rate.compared & model.local_names):
            raise InputError(f"{rate.key}: the function compares '{compared[0]}' with something, {_fix(model, rate)}")
        for switch, places, is_lost in _located(model, variable, rate):
            found += [from_tree(place, rate.tables, rate.key) for place in places]
            if is_lost and switch.period and (states := sorted({*switch.names} & {*model.state_names})):
                raise InputError(
                    f"{rate.key}: mod and floor cannot take the state '{states[0]}', whose range is not known "
                    f"beforehand. Write each step as a comparison, as in ({states[0]} >= 1) + ({states[0]} >= 2), "
                    "or use a step table."
                )
            if is_lost and switch.period:
                raise InputError(
                    f"{rate.key}: cannot list every {variable} at which mod or floor of "
                    f"'{ast.unparse(switch.left)}' jumps. That needs a range whose ends are finite numbers, "
                    f"a number as period, and an argument such as 2 * {variable} - shift. "
                    "Otherwise use a step table."
                )
            if is_lost and not may_move:
                raise InputError(
                    f"{rate.key}: cannot tell at which {variable} '{ast.unparse(switch.left)}' crosses "
                    f"'{ast.unparse(switch.right)}'. Compare {variable} itself with a formula of the parameters, "
                    "or smooth the step with tanh." + " A custom model may compare anything." * (model.name != "custom")
                )
    distinct = {at.text if at.tree else id(at): at for at in found}
    if len(distinct) > MAX_BREAKS:
        raise InputError(f"the rates have more than {MAX_BREAKS:,} breaks in {variable}. Use a table with fewer rows.")
    return tuple(distinct.values())


def has_moving_jump(model: Definition, variable: str, *rates: Rate) -> bool:
    """Whether these rates jump at a place that is no formula of the parameters."""
    return any(is_lost for rate in model.behind(*rates) for _, _, is_lost in _located(model, variable, rate))


def _fix(model: Definition, rate: Rate) -> str:
    if rate.compared & {*model.state_names}:
        return (
            'so it may jump. Write the comparison as a formula, such as adult="U >= Up", and let the function take '
            "`adult`; or pass jaxpop.rate(function, breaks=[]) if it is smooth."
        )
    return (
        'so it may jump. Say where, as in jaxpop.rate(function, breaks=["maturity", 6]), or pass breaks=[] if it is '
        "smooth."
    )


def _located(model: Definition, variable: str, rate: Rate) -> Iterator[tuple[Switch, list[ast.expr], bool]]:
    """Each switch of a formula, its places, and whether it is a jump between individuals whose place is unknown."""
    # Those of mod and floor come first, since they explain why a comparison around them cannot be solved.
    for switch in sorted(switches(rate.tree, rate.tables) if rate.tree else (), key=lambda each: not each.period):
        others = set(switch.names) - model.params.keys()
        places = switch.solve(variable) or _repeated(model, switch, variable) if others == {variable} else None
        moves_with_time = others == {variable, "t"}
        located = places or rate.breaks is not None or moves_with_time
        is_local_jump = switch.jumps and switch.sliding_names(rate.tables) & model.local_names
        yield switch, places or [], bool(is_local_jump and not located)


def _repeated(model: Definition, switch: Switch, variable: str) -> list[ast.expr] | None:
    """Every place in the variable's range at which a repeating switch falls, if their number is fixed."""
    bounds = [at for stage in model.stages.values() if stage.variable == variable for at in (stage.start, stage.end)]
    if any(at.names for at in bounds) or not (repeats := switch.repeats(variable)):
        return None
    with jax.core.eval_context():
        ends, (firsts, spacing) = [float(at({})) for at in bounds], repeats
    if not math.isfinite(max(ends) - min(ends)):
        return None
    lowest = math.floor(min(ends) / spacing)
    # One more than the limit is enough for `find_breaks` to refuse them.
    turns = range(lowest, min(math.ceil(max(ends) / spacing), lowest + MAX_BREAKS + 1))
    places: list[ast.expr] = []
    for first in firsts:
        phase = ast.BinOp(first, ast.Mod(), ast.Constant(spacing))
        offset = plain_number(phase)
        for shift in (turn * spacing for turn in turns):
            places.append(
                ast.BinOp(phase, ast.Add(), ast.Constant(shift)) if offset is None else ast.Constant(offset + shift)
            )
    return places
