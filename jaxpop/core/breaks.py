"""Gathers the places where a model's rates jump or kink, so that a mesh can have edges there."""

from __future__ import annotations

import ast
from typing import TYPE_CHECKING

from jaxpop.core.rate import Rate, from_tree
from jaxpop.core.switches import switches
from jaxpop.errors import InputError

if TYPE_CHECKING:
    from jaxpop.core.model import Model

MAX_BREAKS = 2_000


def find_breaks(model: Model, variable: str, *rates: Rate) -> tuple[Rate, ...]:
    """Where these rates jump or kink along a variable, as formulas of the parameters.

    A jump in age or size off the mesh would give silently wrong derivatives, so one that cannot be located is refused.
    One in time only costs accuracy, which every simulation checks.
    """
    found: list[Rate] = []
    for rate in model.behind(*rates):
        if variable == "t":
            found += rate.time_breaks
        elif rate.breaks is not None:
            found += rate.breaks
        elif compared := sorted(rate.compared & model.local_names):
            raise InputError(
                f"{rate.key}: the function compares '{compared[0]}' with something, so it may jump. Say where, as in "
                'jaxpop.rate(function, breaks=["maturity", 6]), or pass breaks=[] if it is smooth.'
            )
        for switch in switches(rate.tree, rate.tables) if rate.tree else ():
            others = set(switch.names) - model.params.keys()
            places = switch.solve(variable) if others == {variable} else None
            found += [from_tree(place, rate.tables, rate.key) for place in places or ()]
            moves_with_time = others == {variable, "t"}
            located = places or rate.breaks is not None or variable == "t" or moves_with_time
            if switch.jumps and others & model.local_names and not located:
                raise InputError(
                    f"{rate.key}: cannot tell at which {variable} '{ast.unparse(switch.left)}' crosses "
                    f"'{ast.unparse(switch.right)}'. Compare {variable} itself with a formula of the parameters, "
                    "or smooth the step with tanh."
                )
    distinct = {at.text if at.tree else id(at): at for at in found}
    if len(distinct) > MAX_BREAKS:
        raise InputError(f"the rates have more than {MAX_BREAKS:,} breaks in {variable}. Use a table with fewer rows.")
    return tuple(distinct.values())
