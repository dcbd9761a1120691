"""Forward-mode differentiation while a jaxpr is copied to a tape.

Beside each value goes its tangent in every direction, or None where that is zero, so a direction costs only the steps
that it touches. A linear primitive is applied to the tangents as it is, and a loop carries them along. All others
but division take their rules from JAX.
"""

from collections.abc import Hashable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxpop.numerics.interpreter import operations as op
from jaxpop.numerics.interpreter.arithmetic import Arithmetic
from jaxpop.numerics.interpreter.control_flow import ControlFlow, has_test_by_row
from jaxpop.numerics.interpreter.indexing import Indexing
from jaxpop.numerics.interpreter.inlining import CALLS, Equation, called, dtype_of, shape_of
from jaxpop.numerics.interpreter.tape import Value
from jaxpop.numerics.tracing import is_by_partial_derivatives

Tangent = Value | None
_LINEAR = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum", "dynamic_slice", "neg", "pad"),
    *("reduce_sum", "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack", "transpose", "unstack"),
}
_OF_SCALARS = {*op.ELEMENTWISE, "div", "pow", "integer_pow"}  # one rule serves every shape
_SCALAR_RULES: dict[Hashable, core.ClosedJaxpr] = {}


class Dual(NamedTuple):
    value: Value
    tangents: dict[int, Value]  # by direction


class Translator(Arithmetic, Indexing, ControlFlow):
    """Every rule, and derivatives of them all."""

    def __init__(self) -> None:
        super().__init__()
        self.rules: dict[Hashable, core.ClosedJaxpr] = {}

    def _pushforward(self, equation: Equation, *inputs: Value) -> list[Value]:
        program, moved = equation.params["program"], equation.params["moved"]
        count = len(program.in_avals)
        arguments, tangents = [Dual(value, {}) for value in inputs[:count]], iter(inputs[count:])
        for direction, places in enumerate(moved):
            for at in places:
                arguments[at].tangents[direction] = next(tangents)
        results = list(zip(self.inline_duals(program, arguments), equation.outvars, strict=False))
        slopes = [
            each.tangents.get(direction) or self.zero(name) for direction in range(len(moved)) for each, name in results
        ]
        return [each.value for each, _ in results] + slopes

    def zero(self, like: core.Var | core.Literal) -> Value:
        return self.literal(0, dtype_of(like))

    def inline_duals(self, program: core.ClosedJaxpr, arguments: Sequence[Dual]) -> list[Dual]:
        jaxpr = getattr(program, "jaxpr", program)
        duals = {name: Dual(value, {}) for name, value in self.constants_of(program).items()}
        duals |= zip(jaxpr.invars, arguments, strict=True)

        def read(name: core.Var | core.Literal) -> Dual:
            return Dual(self.literal(name.val, dtype_of(name)), {}) if isinstance(name, core.Literal) else duals[name]

        for equation in jaxpr.eqns:
            duals |= zip(equation.outvars, self.duals(equation, [read(name) for name in equation.invars]), strict=True)
        return [read(name) for name in jaxpr.outvars]

    def duals(self, equation: Equation, inputs: list[Dual]) -> list[Dual]:
        name, values = equation.primitive.name, [each.value for each in inputs]
        directions = sorted({direction for each in inputs for direction in each.tangents})
        is_float = [dtype_of(each).kind in "fc" for each in equation.outvars]
        if not directions or name == "stop_gradient" or not any(is_float):
            return [Dual(value, {}) for value in self.results(equation, values)]
        if name == "custom_jvp_call":
            if is_by_partial_derivatives(called(equation)):
                return [self.by_partial_derivatives(equation, inputs)]
        elif name in CALLS:
            return self.inline_duals(called(equation), inputs)
        elif name == "while" and not has_test_by_row(equation):
            return self.through_loop(equation, inputs)
        results = [Dual(value, {}) for value in self.results(equation, values)]
        given = [[each.tangents.get(direction) for each in inputs] for direction in directions]
        if len(directions) > 1 and _calls_a_subroutine(equation):
            found = self.tangents_at_once(equation, values, given)
        else:
            found = [self.tangents(equation, values, own) for own in given]
        for direction, tangents in zip(directions, found, strict=True):
            for result, tangent, has_one, own in zip(results, tangents, is_float, equation.outvars, strict=True):
                if has_one and (tangent.constant is None or tangent.constant.any()):
                    result.tangents[direction] = tangent.of_size(shape_of(own))
        return results

    def through_loop(self, equation: Equation, inputs: list[Dual]) -> list[Dual]:
        """One loop carries the values and all their tangents. It is recorded again until no more of those turn up."""
        own, options = equation.outvars, equation.params
        middle, first = options["cond_nconsts"], len(inputs) - len(own)
        moved = {(at, direction) for at, each in enumerate(inputs[first:]) for direction in each.tangents}

        def flat(duals: list[Dual]) -> list[Value]:
            moved.update((at, direction) for at, each in enumerate(duals) for direction in each.tangents)
            tangents = [duals[at].tangents.get(direction) or self.zero(own[at]) for at, direction in carried]
            return self.with_every_axis([each.value for each in duals] + tangents, names)

        def paired(values: list[Value]) -> list[Dual]:
            values = [value.of_size(shape_of(name)) for value, name in zip(values, names, strict=True)]
            duals = [Dual(value, {}) for value in values[: len(own)]]
            for (at, direction), tangent in zip(carried, values[len(own) :], strict=True):
                duals[at].tangents[direction] = tangent
            return duals

        def body(changing: list[Value]) -> list[Value]:
            return flat(self.inline_duals(options["body_jaxpr"], [*inputs[middle:first], *paired(changing)]))

        test = self.body_of(options["cond_jaxpr"], [each.value for each in inputs[:middle]])
        while True:
            carried = sorted(moved)
            names = [*own, *(own[at] for at, _ in carried)]
            results = self.repeated(test, body, names, flat(inputs[first:]))
            if len(carried) == len(moved):
                return paired(results)

    def tangents(self, equation: Equation, values: list[Value], given: list[Tangent]) -> list[Value]:
        """Of an equation's results, in one direction."""
        if equation.primitive.name in _LINEAR:
            inputs = [
                tangent or (self.zero(name) if dtype_of(name).kind in "fc" else value)
                for name, value, tangent in zip(equation.invars, values, given, strict=True)
            ]
            return self.results(equation, inputs)
        if equation.primitive.name == "div":
            return [self.of_quotient(*values, *given)]
        moving, of_scalars = tuple(at for at, each in enumerate(given) if each), equation.primitive.name in _OF_SCALARS
        kinds = tuple((() if of_scalars else shape_of(name), dtype_of(name)) for name in equation.invars)
        key, rules = (
            (equation.primitive, *equation.params.items(), kinds, moving),
            _SCALAR_RULES if of_scalars else self.rules,
        )
        if key not in rules:
            rules[key] = _rule(equation, kinds, moving)
        return self.inline(rules[key], [*values, *filter(None, given)])

    def of_quotient(self, x: Value, y: Value, dx: Tangent, dy: Tangent) -> Value:
        """All directions share the slope by y, where JAX's rule would take three steps for each."""
        step = self.elementwise
        by_y = dy and step(np.multiply, dy, step(np.divide, step(np.divide, x, y), step(np.negative, y)))
        return reduce(partial(step, np.add), filter(None, [dx and step(np.divide, dx, y), by_y]))

    def tangents_at_once(
        self, equation: Equation, values: list[Value], given: list[list[Tangent]]
    ) -> list[list[Value]]:
        """With the directions side by side, so that they share each call of a subroutine."""
        moving = tuple(at for at, column in enumerate(zip(*given, strict=True)) if any(column))
        kinds = tuple((shape_of(name), dtype_of(name)) for name in equation.invars)
        rule, arrays = (
            core.jaxpr_as_fun(_rule(equation, kinds, moving)),
            [jax.ShapeDtypeStruct(*kind) for kind in kinds],
        )

        def together(inputs: list[jax.Array], columns: list[list[jax.Array]]) -> list[list[jax.Array]]:
            return [list(each) for each in jax.vmap(partial(rule, *inputs))(*map(jax.numpy.stack, columns))]

        program = jax.make_jaxpr(together)(arrays, [[arrays[at]] * len(given) for at in moving])
        tangents = [own[at] or self.zero(equation.invars[at]) for at in moving for own in given]
        results = self.inline(program, [*values, *tangents])
        return [results[direction :: len(given)] for direction in range(len(given))]

    def by_partial_derivatives(self, equation: Equation, inputs: list[Dual]) -> Dual:
        """The rule of `tracing.elementwise`. All directions share the partial derivatives."""
        units = [
            Dual(each.value, {at: self.literal(1, dtype_of(name))} if each.tangents else {})
            for at, (each, name) in enumerate(zip(inputs, equation.invars, strict=True))
        ]
        ((value, slopes),), changes = self.inline_duals(called(equation), units), dict[int, Value]()
        for at, slope in slopes.items():
            slope = self.elementwise(op.finite_slope, slope, value)
            for direction, tangent in inputs[at].tangents.items():
                change = self.elementwise(np.multiply, slope, tangent)
                changes[direction] = (
                    self.elementwise(np.add, changes[direction], change) if direction in changes else change
                )
        return Dual(value, changes)


def _calls_a_subroutine(equation: Equation) -> bool:
    is_custom = equation.primitive.name == "custom_jvp_call"
    return is_custom and any(each.primitive.name == "subroutine" for each in called(equation).eqns)


def _rule(
    equation: Equation, kinds: tuple[tuple[op.Shape, np.dtype], ...], moving: tuple[int, ...]
) -> core.ClosedJaxpr:
    """From the inputs of an equation and the tangents of the moving ones, to the tangents of its results."""
    arrays = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
    outline = jax.make_jaxpr(lambda *inputs: inputs)(*arrays).jaxpr
    alone = outline.replace(eqns=[equation.replace(invars=list(outline.invars))], outvars=equation.outvars)

    def tangents(inputs: list[jax.Array], own: dict[int, jax.Array]) -> list[jax.Array]:
        def results(moved: dict[int, jax.Array]) -> list[jax.Array]:
            return jax.core.eval_jaxpr(alone, [], *(moved.get(at, each) for at, each in enumerate(inputs)))

        pairs = zip(*jax.jvp(results, ({at: inputs[at] for at in moving},), (own,)), strict=True)
        return [value if tangent.dtype == jax.dtypes.float0 else tangent for value, tangent in pairs]

    return jax.make_jaxpr(tangents)(arrays, {at: arrays[at] for at in moving})
