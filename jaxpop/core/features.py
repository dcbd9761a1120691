"""Narrow features of rates in the totals and the environment, such as a peak of fertility at one density.

A search or a simulation can step over such a feature and never see it. The range of a total is not known beforehand,
so it cannot be sampled. Each rate is traced instead, and every operation that can make a feature gives an *offset*: a
smooth function of the totals that says how far the feature is, in units of its own width. A solver that never takes
an offset far past zero, or far through a minimum of its size, in one step meets every feature, however narrow.

    exp(u), tanh(u) and the like, where u can cancel, as P − K does      u
    c + x², c + |x|, where x can cancel                                  x² / c, |x| / c
    c + xⁿ, exp(xⁿ), where n may be large                                log(xⁿ / c) / 2, log(xⁿ) / 2
    a comparison, min or max of a and b                                  (a − b) / (|a| + |b|), over a tiny width
    a table of x                                                         x less each row, over the rows' spacing

Rates such as 1 / (1 + P) and exp(−c P) change on the scale of the total itself. They have no offset, and cost nothing.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, ArrayLike, Float

from jaxpop.core.dissection import CALLS, COMPARISONS, REARRANGEMENTS, is_float, operation
from jaxpop.core.forcing import StandIns
from jaxpop.core.model import Model
from jaxpop.core.rate import Rate
from jaxpop.numerics.precision import by_precision

# The width of a jump or kink, relative to its position, in double and single precision. A narrower window between two
# can be missed. Each factor of 10 costs a search five more steps at each.
_EDGE = (1e-6, 1e-4)
_GENTLE_POWER = 4  # the largest exponent whose curve the ordinary steps of a search follow
_SATURATING = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh", "sinh"}
_LOG_RANGE = (1e-30, 1e30)  # keeps a logarithm finite, in single precision too


class Values(Protocol):
    def __getitem__(self, name: str, /) -> Float[ArrayLike, ""]: ...


class _Term(NamedTuple):
    """An intermediate value of a rate, and what is known of its shape."""

    value: Array
    moves: bool = False  # with a total or the environment
    is_local: bool = False  # it differs between individuals, for all of whom one stands in
    cancels: bool = False  # it can pass zero while the totals do not
    is_folded: bool = False  # it is the square or the size of what cancels
    is_steep: bool = False  # it is a power that may be high
    size: Array | None = None  # that it would have if nothing cancelled

    @property
    def scale(self) -> Array:
        return abs(self.value) if self.size is None else self.size


class _Reader:
    """Evaluates a traced program, and notes the offsets on the way."""

    def __init__(self, with_switches: bool) -> None:
        self.offsets: list[Array] = []
        self._with_switches = with_switches

    def run(self, program: core.ClosedJaxpr | core.Jaxpr, inputs: Sequence[_Term]) -> list[_Term]:
        body = getattr(program, "jaxpr", program)
        terms = dict(zip(body.invars, inputs, strict=True))
        terms.update(zip(body.constvars, map(_Term, getattr(program, "consts", ())), strict=True))

        def read(atom: core.Var | core.Literal) -> _Term:
            return _Term(atom.val) if isinstance(atom, core.Literal) else terms[atom]

        for equation in body.eqns:
            terms.update(zip(equation.outvars, self._apply(equation, [*map(read, equation.invars)]), strict=True))
        return [*map(read, body.outvars)]

    def _apply(self, equation: core.JaxprEqn, inputs: list[_Term]) -> list[_Term]:
        name, moves = operation(equation), any(term.moves for term in inputs)
        if moves and name in CALLS:
            return self.run(equation.params.get("call_jaxpr") or equation.params["jaxpr"], inputs)
        if moves and name == "cond":
            for branch in equation.params["branches"]:
                self.run(branch, inputs[1:])
        values = equation.primitive.bind(*(term.value for term in inputs), **equation.params)
        is_local = any(term.is_local for term in inputs)
        results = [_Term(x, moves, is_local) for x in (values if equation.primitive.multiple_results else [values])]
        if not moves:
            return results
        self._note(name, inputs, is_local)
        return [_shaped(name, equation.params, result, inputs) for result in results]

    def _note(self, name: str, inputs: list[_Term], is_local: bool) -> None:
        first = inputs[0]
        if name in _SATURATING:
            self.offsets += [first.value] if first.cancels else [_log(first.value)] if first.is_steep else []
        elif name in ("add", "sub"):
            for own, other in (inputs, inputs[::-1]):
                if own.is_folded or own.is_steep:
                    ratio = own.value / other.value
                    self.offsets.append(ratio if own.is_folded else _log(ratio))
        elif name in ("_interp", "searchsorted"):
            position, rows = inputs[:2] if name == "_interp" else inputs[::-1]
            if position.moves and not is_local and jnp.size(rows.value) > 1:
                gaps = jnp.diff(rows.value, prepend=-jnp.inf, append=jnp.inf)
                self.offsets.append((position.value[..., None] - rows.value) / jnp.minimum(gaps[1:], gaps[:-1]))
        elif name in (*COMPARISONS, "max", "min") and self._with_switches and not is_local:
            is_guard = not any(term.cancels for term in inputs) and any(_is(term, 0) for term in inputs)  # as P > 0
            if is_float(first.value) and not is_guard:
                width = (first.scale + inputs[1].scale) * by_precision(*_EDGE)
                self.offsets.append((first.value - inputs[1].value) / width)


def _log(value: Array) -> Array:
    return jnp.log(jnp.clip(abs(value), *_LOG_RANGE)) / 2


def _written(term: _Term) -> float | None:
    """The value, if it is a number in the rate's own text."""
    return None if isinstance(term.value, jax.core.Tracer) or jnp.ndim(term.value) else float(term.value)


def _is(term: _Term, number: float) -> bool:
    return _written(term) == number


def _shaped(name: str, settings: Mapping[str, int], result: _Term, inputs: list[_Term]) -> _Term:
    """The result of an operation on what moves, with the shape that it gives or passes on."""
    first, last = inputs[0], inputs[-1]
    passed = result._replace(
        cancels=any(term.cancels for term in inputs),
        is_folded=any(term.is_folded for term in inputs),
        is_steep=any(term.is_steep for term in inputs),
    )
    if name in ("add", "sub"):
        return result._replace(cancels=passed.cancels or not result.is_local, size=first.scale + last.scale)
    if name in ("log", "log1p"):
        return result._replace(cancels=passed.cancels or not result.is_local, size=abs(result.value) + 1)
    if name == "mul" and is_float(result.value):
        return passed._replace(
            is_folded=passed.is_folded or (first.cancels and last.cancels), size=first.scale * last.scale
        )
    if name == "div" and is_float(result.value):
        return passed._replace(cancels=first.cancels, is_folded=first.is_folded, size=first.scale / abs(last.value))
    if name in ("abs", "square", "integer_pow", "pow"):
        power = _written(last) if name == "pow" else settings.get("y", 1)
        is_high = power is None or abs(power) > _GENTLE_POWER
        can_vanish = first.cancels and (power is None or power > 0)
        return passed._replace(cancels=can_vanish, is_folded=can_vanish, is_steep=passed.is_steep or is_high)
    if name in (*REARRANGEMENTS, "select_n", "max", "min", "sqrt", "reduce_sum"):
        return passed._replace(size=first.size if name in ("neg", "convert_element_type", "copy") else None)
    return result._replace(cancels=name in ("sin", "cos") or (passed.cancels and name in ("tanh", "erf", "atan")))


def _moving_names(model: Model) -> set[str]:
    return {*model.integrals, *model.births, "births", *model.environment, *model.hierarchies}


def _responsive_rates(model: Model) -> list[Rate]:
    return [rate for rate in dict.fromkeys(model.dynamics()) if model.reads(rate) & _moving_names(model)]


def offsets(model: Model, values: Values, with_switches: bool = True) -> Float[Array, " feature"]:
    """At one state. `values` has the parameters, the totals and the time, and is asked only for what is needed.

    A hierarchy stands as its whole integral. Without `with_switches`, jumps and kinks have no offset.
    """
    rates, moving = _responsive_rates(model), _moving_names(model)
    names = sorted(model.reads(*rates) & {*moving, *model.params, "t"})

    def evaluate(individual: Array, *given: Array) -> list[Array]:
        stand_ins = StandIns(model, dict(zip(names, given, strict=True)), individual)
        return [rate(stand_ins) for rate in rates]

    one = jnp.ones((), float)
    inputs = [_Term(one, is_local=True)]
    for name in names:
        source = model.hierarchies[name].integral if name in model.hierarchies else name
        inputs.append(_Term(jnp.asarray(values[source], float), moves=name in moving))
    reader = _Reader(with_switches)
    reader.run(jax.make_jaxpr(evaluate)(*[jax.ShapeDtypeStruct((), one.dtype)] * len(inputs)), inputs)
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, reader.offsets)])


@lru_cache(maxsize=64)
def feature_count(model: Model, with_switches: bool = True) -> int:
    if not _responsive_rates(model):
        return 0
    values = dict.fromkeys([*_moving_names(model), *model.params, "t"], 1.0)
    return jax.eval_shape(lambda values: offsets(model, values, with_switches), values).size
