"""Jumps that the population as a whole sets off, such as a harvest that runs only while P > quota."""

import ast
from collections.abc import Iterator
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxpop.core.model import Model
from jaxpop.core.rate import Rate, from_tree
from jaxpop.core.switches import switches

_COMPARISONS = ("lt", "le", "gt", "ge")


def _of_formula(rate: Rate) -> Iterator[Rate]:
    assert rate.tree is not None
    for switch in switches(rate.tree, rate.tables):
        if switch.jumps:
            gap: ast.expr = ast.BinOp(switch.left, ast.Sub(), switch.right)
            if switch.period:  # this has a zero at every multiple of the period
                turns = ast.BinOp(ast.BinOp(gap, ast.Mult(), ast.Name("pi")), ast.Div(), switch.period)
                gap = ast.Call(ast.Name("sin"), [turns], [])
            yield from_tree(gap, rate.tables, rate.key)


def _difference(rate: Rate, index: int, used: tuple[str, ...], *values: Array) -> Array:
    """The two sides of one comparison in a Python function, subtracted."""
    closed = _program(rate)
    program = closed.jaxpr.replace(
        eqns=closed.jaxpr.eqns[:index],
        outvars=closed.jaxpr.eqns[index].invars,
        debug_info=closed.jaxpr.debug_info.with_unknown_names(),
    )
    given = dict(zip(used, values, strict=True))
    left, right = jax.core.eval_jaxpr(program, closed.consts, *(given.get(name, jnp.ones(())) for name in rate.names))
    return jnp.asarray(left, float) - right


def _program(rate: Rate) -> core.ClosedJaxpr:
    assert rate.function is not None
    return jax.make_jaxpr(rate.function)(*[jax.ShapeDtypeStruct((), jnp.result_type(float))] * len(rate.names))


def _of_function(rate: Rate) -> Iterator[Rate]:
    program = _program(rate).jaxpr
    sources = {variable: {name} for variable, name in zip(program.invars, rate.names, strict=True)}
    for index, equation in enumerate(program.eqns):
        names = {name for v in equation.invars if isinstance(v, core.Var) for name in sources.get(v, ())}
        sources |= dict.fromkeys(equation.outvars, names)
        if equation.primitive.name in _COMPARISONS and all(not v.aval.shape for v in equation.outvars):  # type: ignore[attr-defined]
            used = tuple(name for name in rate.names if name in names)
            yield Rate(
                used, f"{rate.key} {index}", jnp.vectorize(partial(_difference, rate, index, used)), key=rate.key
            )


@cache
def feedback_switches(model: Model) -> tuple[Rate, ...]:
    """Functions of the totals and the environment that change sign where a rate jumps for everyone at once."""
    moving = {*model.integrals, *model.environment, *model.births, "births"}
    found = {}
    for rate in model.behind(*model.dynamics()):
        for gap in _of_formula(rate) if rate.tree else _of_function(rate) if rate.compared else ():
            if (names := model.reads(gap)) & moving and not names & model.local_names:
                found[gap.text] = gap
    return tuple(found.values())
