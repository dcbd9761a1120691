"""Takes a traced function of time apart, into its switches and its curves.

A switch is an operation that takes one branch or another: a comparison, `floor`, `mod`, `max` or a table's row. The
turning points of `sin`, `cos` and powers count as switches too. Between them, a chain of such operations on t is
monotone, so each switch in it is thrown at most once and bisection finds it, however narrow the window that it opens.
Where two functions of time are combined that no longer holds, and the function has to be sampled densely.

A curve is the result of the last nonlinear operation in a term, such as the exponential of a pulse. Each is resolved
on its own scale, so a small pulse is seen beside a large trend. It counts as 0 while a switch shuts it out: exp(t0 − t)
may be huge before t0, where it is never used.

What depends on age, size or the population is not known beforehand, and stands as 1.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.extend import core

T = TypeVar("T")


class Course(IntEnum):
    """How a value changes in time between two switches."""

    CONSTANT = 0
    STEPWISE = 1
    MONOTONE = 2
    ARBITRARY = 3


class Kind(IntEnum):
    """What a rate does at a switch."""

    TURN = 0
    KINK = 1
    JUMP = 2


class Term(NamedTuple):
    """An intermediate value, and what lies behind it."""

    value: Array
    course: Course = Course.CONSTANT
    known: bool = True  # it depends on time and parameters alone
    parameters: frozenset[str] = frozenset()
    curves: frozenset[int] = frozenset()
    jumps: frozenset[int] = frozenset()  # indices of switches


class Switch(NamedTuple):
    kind: Kind
    branch: Array  # changes when the switch is thrown
    argument: Term  # it is thrown when this passes a fixed level


CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round", "sign"}
REARRANGEMENTS = {
    *("neg", "convert_element_type", "copy", "stop_gradient", "broadcast_in_dim", "reshape", "squeeze"),
    *("slice", "dynamic_slice", "gather", "concatenate", "stack", "transpose"),
}
_MONOTONE = {
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "rsqrt", "cbrt", "tanh", "logistic", "erf", "erfc"),
    *("atan", "asin", "acos", "sinh", "asinh"),
}
_TURNS_AT_ZERO = {"integer_pow", "square", "pow", "div", "cosh"}
_FIRST_TURN = {"sin": jnp.pi / 2, "cos": 0.0, "tan": jnp.pi / 2}


def _behind(value: Array, inputs: Sequence[Term]) -> Term:
    """A value that inherits all that its inputs have."""
    return Term(
        value,
        max(term.course for term in inputs),
        all(term.known for term in inputs),
        frozenset().union(*(term.parameters for term in inputs)),
        frozenset().union(*(term.curves for term in inputs)),
        frozenset().union(*(term.jumps for term in inputs)),
    )


def _combined(value: Array, inputs: Sequence[Term]) -> Term:
    """The same for arithmetic, which is only sure to be monotone if one input alone varies."""
    several = sum(term.course >= Course.MONOTONE for term in inputs) > 1
    return _behind(value, inputs)._replace(course=Course.ARBITRARY) if several else _behind(value, inputs)


def is_float(value: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def operation(equation: core.JaxprEqn) -> str:
    """The operation, with the two library functions that look up a table taken as one each."""
    called = equation.params.get("name")
    is_lookup = (called, len(equation.invars)) in (("searchsorted", 2), ("_interp", 3))
    return str(called) if is_lookup else equation.primitive.name


def _branches_inside(equation: core.JaxprEqn) -> bool:
    inner = (each for program in core.jaxprs_in_params(equation.params) for each in program.eqns)
    is_switch = equation.primitive.name in {*COMPARISONS, *_ROUNDINGS, "rem", "argmax", "argmin"}
    takes_floats = any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.invars)  # type: ignore[attr-defined, union-attr]
    return (is_switch and takes_floats) or any(map(_branches_inside, inner))


def interpret(
    program: core.ClosedJaxpr | core.Jaxpr,
    inputs: Sequence[T],
    constant: Callable[[Array], T],
    apply: Callable[[core.JaxprEqn, list[T]], list[T]],
) -> list[T]:
    """Run a traced program on values that carry more than a number."""
    body = getattr(program, "jaxpr", program)
    terms = dict(zip(body.invars, inputs, strict=True))
    terms.update(zip(body.constvars, map(constant, getattr(program, "consts", ())), strict=True))

    def read(atom: core.Var | core.Literal) -> T:
        return constant(atom.val) if isinstance(atom, core.Literal) else terms[atom]

    for equation in body.eqns:
        terms.update(zip(equation.outvars, apply(equation, [*map(read, equation.invars)]), strict=True))
    return [*map(read, body.outvars)]


class Dissection:
    """Evaluates a traced program, and notes its switches and curves on the way."""

    def __init__(self, program: core.ClosedJaxpr, inputs: Sequence[Term]) -> None:
        self.switches: list[Switch] = []
        self.needs_sampling = False
        self.hidden: set[str] = set()  # parameters that enter a loop with a switch inside it
        self._curves: list[Term] = []
        self._felt: set[int] = set()
        self._felt.update(*(term.curves for term in self._run(program, inputs)))
        self.curves = [self._curves[index] for index in sorted(self._felt)]

    def _run(self, program: core.ClosedJaxpr | core.Jaxpr, inputs: Sequence[Term]) -> list[Term]:
        return interpret(program, inputs, Term, self._apply)

    def _apply(self, equation: core.JaxprEqn, inputs: list[Term]) -> list[Term]:
        name = operation(equation)
        if all(term.course == Course.CONSTANT for term in inputs) and not all(term.known for term in inputs):
            return [Term(jnp.ones(v.aval.shape, v.aval.dtype), known=False) for v in equation.outvars]  # type: ignore[attr-defined]
        if name in CALLS:
            return self._run(equation.params.get("call_jaxpr") or equation.params["jaxpr"], inputs)
        if name == "cond":
            cases = zip(*(self._run(branch, inputs[1:]) for branch in equation.params["branches"]), strict=True)
            return [
                self._selected(jnp.stack([t.value for t in case])[inputs[0].value], inputs[0], case) for case in cases
            ]
        values = equation.primitive.bind(*(term.value for term in inputs), **equation.params)
        values = values if equation.primitive.multiple_results else [values]
        if all(term.course < Course.MONOTONE for term in inputs):
            return [_behind(value, inputs or [Term(value)]) for value in values]
        if term := self._at_switch(name, values[0], inputs) or self._smooth(name, values[0], inputs):
            return [term]
        if _branches_inside(equation):
            self.hidden |= _behind(values[0], inputs).parameters
        return [self._curve(_behind(value, inputs)._replace(course=Course.ARBITRARY)) for value in values]

    def _at_switch(self, name: str, value: Array, inputs: list[Term]) -> Term | None:
        """The result of an operation that jumps or kinks, or None for any other."""
        first, last = inputs[0], inputs[-1]
        if name in COMPARISONS:
            return self._step(value, _combined(first.value - last.value, inputs))
        if name in _ROUNDINGS or (name == "convert_element_type" and not is_float(value)):
            return self._step(value, first)
        if name == "searchsorted":
            return self._step(value, _past_row(last, first))
        if name == "_interp":
            row = jnp.searchsorted(inputs[1].value, first.value, side="right")
            return _combined(value, [*inputs, self._step(row, _past_row(first, inputs[1]))])
        if name == "rem":
            quotient = jnp.round((first.value - value) / last.value)
            return _combined(value, [*inputs, self._step(quotient, _combined(first.value / last.value, inputs))])
        if name == "abs":
            self._note(Kind.KINK, first.value > 0, first)
        elif name in ("max", "min", "clamp"):
            for bound in inputs[:1] + inputs[2:]:
                excess = _combined(inputs[1].value - bound.value, [inputs[1], bound])
                self._note(Kind.KINK, excess.value > 0, excess)
            result = _behind(value, inputs)
            inputs = [self._gated(term, result._replace(value=term.value == value)) for term in inputs]
        else:
            return None
        return _behind(value, inputs)

    def _smooth(self, name: str, value: Array, inputs: list[Term]) -> Term | None:
        """The result of an operation whose shape is known, or None."""
        varying = [term for term in inputs if term.course >= Course.MONOTONE]
        result, argument = _combined(value, inputs), varying[0]
        is_dividend = name == "div" and argument is inputs[0]
        only_scales = len(varying) == 1 and (name == "mul" or is_dividend)
        if name in ("eq", "ne", "is_finite"):
            return result._replace(course=Course.STEPWISE, curves=frozenset())
        if name == "select_n":
            return self._selected(value, inputs[0], inputs[1:])
        if name == "mul" and only_scales:
            factor = inputs[argument is inputs[0]]
            return result._replace(curves=self._gated(argument, factor._replace(value=factor.value != 0)).curves)
        if name in REARRANGEMENTS:
            return _behind(value, inputs)
        if name in ("add", "sub") or only_scales:
            return result
        if name == "reduce_sum":
            return result._replace(course=Course.ARBITRARY)
        if name == "mul":
            product = self._curve(result)
            return product._replace(curves=product.curves | result.curves)
        if name in _FIRST_TURN:
            self._note(Kind.TURN, jnp.floor((argument.value - _FIRST_TURN[name]) / jnp.pi), argument)
        elif name in _TURNS_AT_ZERO:
            self._note(Kind.TURN, varying[-1].value > 0, varying[-1])
        elif name not in _MONOTONE:
            return None
        return self._curve(result)

    def _selected(self, value: Array, choice: Term, cases: Sequence[Term]) -> Term:
        gated = [self._gated(case, choice._replace(value=choice.value == k)) for k, case in enumerate(cases)]
        return _behind(value, [choice, *gated])

    def _gated(self, term: Term, gate: Term) -> Term:
        """The term, with curves that are 0 while the gate is shut. If that is not known, the old ones are kept too."""
        if gate.course == Course.CONSTANT:
            return term
        curves = set() if gate.known else set(term.curves)
        for index in term.curves:
            curve = self._curves[index]
            if jnp.shape(gate.value) in ((), jnp.shape(curve.value)):
                value, parameters = jnp.where(gate.value, curve.value, 0), curve.parameters | gate.parameters
                self._curves.append(curve._replace(value=value, parameters=parameters))
                index = len(self._curves) - 1
            curves.add(index)
        return term._replace(curves=frozenset(curves))

    def _note(self, kind: Kind, branch: Array, argument: Term) -> None:
        self.needs_sampling |= argument.course == Course.ARBITRARY
        if not argument.known:
            # Where the true switch falls is open, so all that moves it must be resolved.
            self._felt |= argument.curves
        argument = argument._replace(value=jnp.broadcast_to(argument.value, jnp.shape(branch)))
        self.switches.append(Switch(kind if argument.known else Kind.TURN, branch, argument))

    def _step(self, value: Array, argument: Term) -> Term:
        self._note(Kind.JUMP, value, argument)
        jumps = argument.jumps | {len(self.switches) - 1}
        return argument._replace(value=value, course=Course.STEPWISE, curves=frozenset(), jumps=jumps)

    def _curve(self, term: Term) -> Term:
        self.needs_sampling |= term.course == Course.ARBITRARY
        self._curves.append(term)
        return term._replace(curves=frozenset([len(self._curves) - 1]))


def _past_row(position: Term, rows: Term) -> Term:
    """How far a position is from the nearest row of a table."""
    nearest = jnp.argmin(abs(jnp.asarray(position.value)[..., None] - rows.value), -1)
    return _combined(position.value - jnp.asarray(rows.value)[nearest], [position, rows])
