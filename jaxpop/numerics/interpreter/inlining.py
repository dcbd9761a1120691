"""Copies a jaxpr to a tape, one primitive at a time. `arithmetic`, `indexing` and `control_flow` hold their rules.

A value may lack leading axes along which it is constant, since NumPy broadcasts them. They are added only for the
primitives that need them.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend import core

from jaxpop.numerics.interpreter import operations as op
from jaxpop.numerics.interpreter.operations import Shape
from jaxpop.numerics.interpreter.tape import Recorder, Value

Equation = core.JaxprEqn
_ALL = slice(None)
_UNCHANGED = {"copy", "stop_gradient", "optimization_barrier"}
CALLS = {"jit", "eval_jaxpr", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}
_COMBINERS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_FOLDS = {f"reduce_{name}": how for name, how in (_COMBINERS | {"and": np.bitwise_and, "or": np.bitwise_or}).items()}
# These take values that lack leading axes.
_BROADCASTING = {"div", "pow", "integer_pow", "select_n", "convert_element_type", "broadcast_in_dim", "squeeze"}
_BROADCASTING |= {"slice", "unstack", "concatenate", "stack", "pushforward"}
_RUNNING = {f"cum{name}": how for name, how in _COMBINERS.items()}


class UnsupportedError(Exception):
    """The program uses a primitive that only XLA can run."""


def shape_of(variable: core.Var | core.Literal) -> Shape:
    return variable.aval.shape  # type: ignore[union-attr, attr-defined]


def dtype_of(variable: core.Var | core.Literal) -> np.dtype:
    return variable.aval.dtype  # type: ignore[union-attr, attr-defined]


def called(equation: Equation) -> core.ClosedJaxpr:
    return equation.params["call_jaxpr" if "call_jaxpr" in equation.params else "jaxpr"]


class Inliner(Recorder):
    """The method named after a primitive takes its equation and its inputs, and gives its output or outputs."""

    def literal(self, value: object, dtype: np.dtype) -> Value:
        if isinstance(value, jax.core.Tracer):
            raise UnsupportedError("a constant from an outer trace")
        return self.constant(np.asarray(value, dtype)[..., None])

    def constants_of(self, program: core.ClosedJaxpr | core.Jaxpr) -> dict[core.Var, Value]:
        names, constants = getattr(program, "jaxpr", program).constvars, getattr(program, "consts", ())
        return {name: self.literal(each, dtype_of(name)) for name, each in zip(names, constants, strict=True)}

    def inline(self, program: core.ClosedJaxpr | core.Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, values = getattr(program, "jaxpr", program), self.constants_of(program)
        values |= zip(jaxpr.invars, arguments, strict=True)

        def read(name: core.Var | core.Literal) -> Value:
            return self.literal(name.val, dtype_of(name)) if isinstance(name, core.Literal) else values[name]

        for equation in jaxpr.eqns:
            results = self.results(equation, [read(name) for name in equation.invars])
            values |= zip(equation.outvars, results, strict=True)
        return [read(name) for name in jaxpr.outvars]

    def results(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        found = self.equation(equation, inputs)
        pairs = zip(found if isinstance(found, list) else [found], equation.outvars, strict=True)
        return [value.of_size(shape_of(name)) for value, name in pairs]

    def equation(self, equation: Equation, inputs: list[Value]) -> Value | list[Value]:
        name, options = equation.primitive.name, equation.params
        if name in _UNCHANGED:
            return inputs
        if (
            options.get("name") == "polar_by_series"
            and len(inputs) == 2
            and len({*map(shape_of, equation.invars)}) == 1
        ):
            return self.elementwise(op.polar_by_tangent, *inputs)
        if name in CALLS:
            return self.inline(called(equation), inputs)
        if equation.outvars and all(0 in shape_of(x) for x in equation.outvars):
            return [self.literal(np.zeros(shape_of(x)), dtype_of(x)) for x in equation.outvars]
        if name in op.ELEMENTWISE:
            return self.elementwise(op.ELEMENTWISE[name], *inputs)
        if name not in _BROADCASTING:
            inputs = self.with_every_axis(inputs, equation.invars)
        if name in _FOLDS:
            return self.record(
                op.fold, *inputs, how=_FOLDS[name], shape=shape_of(equation.invars[0]), axes=options["axes"]
            )
        if name in _RUNNING:
            along = {"shape": shape_of(equation.invars[0]), "axis": options["axis"], "reverse": options["reverse"]}
            return self.record(op.running, *inputs, how=_RUNNING[name], **along)
        if method := getattr(self, f"_{name.replace('-', '_')}", None):
            return method(equation, *inputs)
        raise UnsupportedError(name)

    def elementwise(self, operation: Callable, *inputs: Value, **options: object) -> Value:
        value = self.record(operation, *inputs, **options)
        if value.rank is None:
            value.rank, value.size = max(each.rank or 0 for each in inputs), max(each.size for each in inputs)
        return value

    def with_axes(self, x: Value, own: Shape, rank: int) -> Value:
        if len(own) == rank:
            return x
        return self.record(op.rearrange, x, index=tuple(_ALL if axis in own else None for axis in range(rank)))

    def with_rank(self, x: Value, rank: int) -> Value:
        if (own := x.rank or 0) == rank:
            return x
        whole = self.with_axes(x, tuple(range(rank - own, rank)), rank)
        whole.rank, whole.size = rank, max(whole.size, x.size)
        return whole

    def with_every_axis(self, values: Sequence[Value], names: Sequence[core.Var | core.Literal]) -> list[Value]:
        return [self.with_rank(x, len(shape_of(name))) for x, name in zip(values, names, strict=True)]

    def transposed(self, x: Value, order: Sequence[int]) -> Value:
        return x if list(order) == sorted(order) else self.record(op.transpose, x, order=(*order, len(order)))

    def chosen(self, which: Value, dtype: np.dtype, cases: Sequence[Value]) -> Value:
        result = cases[0]
        for number, case in enumerate(cases[1:], 1):
            holds = which if dtype.kind == "b" else self.elementwise(np.equal, which, self.literal(number, dtype))
            if not (holds.equals(False) or case is result):
                result = case if holds.equals(True) else self.selected(holds, result, case)
        return result

    def selected(self, holds: Value, otherwise: Value, then: Value) -> Value:
        """`select` may hand on either case as it is, so both need the same axes as its result."""
        rank = max(each.rank or 0 for each in (holds, otherwise, then))
        return self.elementwise(op.select, holds, self.with_rank(otherwise, rank), self.with_rank(then, rank))
