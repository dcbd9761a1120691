"""Finds the rates that are a profile in age or size, the same in every run of a batch, times a number for each run.

Growth g(s) / (1 + P) and fertility b f(s) are of this kind. A sum over nodes then needs only the profile, which is
known before the time loop, and the number multiplies the sum. That changes a result by rounding alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float

from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.core.scope import Sample, Scope
from jaxpop.engines.elements import RULE, Nodal


class Factors(NamedTuple):
    profile: Float[Array, "_node _element 1"] | float
    level: Float[Array, " _lane"] | float


def separated(scope: Scope, stage: str, rate: Rate) -> Factors | None:
    """The rate at the nodes of a stage, if its formula shows it to be such a product."""
    model, x = scope.model, scope.samples[stage].x
    if (used := model.reads(rate)) & model.hierarchies.keys():
        return None

    def evaluate(given: Params, x: Nodal) -> Array:
        return rate(Scope(model, given, plain=True).at(stage, x))

    given = {name: scope[name] for name in sorted(used - model.local_names - model.rates.keys())}
    found = _factors(evaluate, given, x)
    return found and found._replace(profile=jnp.broadcast_to(found.profile, (*x.shape[:2], 1)))


class SeparatingScope(Scope):
    """An integral with such a weight takes one product of a vector with the numbers."""

    def __init__(self, model: Model, given: Params, samples: dict[str, Sample], numbers: dict[str, Nodal]) -> None:
        super().__init__(model, given, samples, plain=True)
        self.numbers = numbers

    def total(self, stage: str, weight: Rate) -> Array:
        if (found := separated(self, stage, weight)) is None:
            return super().total(stage, weight)
        numbers = self.numbers[stage]
        vector = jnp.ravel(found.profile) * RULE.weights.repeat(numbers.shape[1])
        return found.level * jnp.matmul(vector, numbers.reshape(vector.size, -1))


def _factors(function: Callable[..., Array], *arguments: Any) -> Factors | None:
    """Follows the result back through products, quotients and `where(..., 0)`, to arrays that vary in one way only."""
    closed = jax.make_jaxpr(function)(*arguments)
    program = closed.jaxpr
    made_by = {equation.outvars[0]: equation for equation in program.eqns}
    read = [*program.outvars, *(each for equation in program.eqns for each in equation.invars)]
    every = [each for each in read if isinstance(each, core.Var)]
    opened = program.replace(outvars=every, debug_info=program.debug_info.with_unknown_names())
    values = dict(zip(every, jax.core.eval_jaxpr(opened, closed.consts, *jax.tree.leaves(arguments)), strict=True))

    def value(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    def is_shared(atom: Any) -> bool:
        return atom.aval.size == 1 or atom.aval.shape[2:] == (1,)

    def is_zero(atom: Any) -> bool:
        return isinstance(atom, core.Literal) and bool(np.all(atom.val == 0))

    def split(atom: Any) -> Factors | None:
        if is_shared(atom):
            return Factors(value(atom), 1.0)
        if atom.aval.size == atom.aval.shape[-1]:
            return Factors(1.0, value(atom).ravel())
        if atom not in made_by:
            return None
        name, inputs = made_by[atom].primitive.name, made_by[atom].invars
        if name in ("mul", "div") and (one := split(inputs[0])) and (other := split(inputs[1])):
            return Factors(*map(jnp.multiply if name == "mul" else jnp.divide, one, other))
        if _is_where(made_by[atom]) and is_shared(inputs[0]) and any(map(is_zero, inputs[1:])):
            mask, first_is_zero = jnp.asarray(value(inputs[0]), bool), is_zero(inputs[1])
            kept = split(inputs[2 if first_is_zero else 1])
            return kept and kept._replace(profile=jnp.where(mask != first_is_zero, kept.profile, 0))
        return None

    return split(program.outvars[0])


def _is_where(equation: core.JaxprEqn) -> bool:
    """JAX's own, and no function of a user's that has its name."""
    if equation.params.get("name") != "_where":
        return False
    return jax.__path__[0] in str(equation.params["jaxpr"].jaxpr.debug_info.func_src_info)
