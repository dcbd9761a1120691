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

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, ArrayLike, Float

from jaxpop.core.dissection import CALLS, COMPARISONS, REARRANGEMENTS, interpret, is_float, operation
from jaxpop.core.forcing import StandIns
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.numerics.precision import by_precision

# The width of a jump or kink, relative to its position, in double and single precision. A narrower window between two
# can be missed. Each factor of 10 costs a search five more steps at each.
_EDGE = (1e-6, 1e-4)
# That of c + x² as c vanishes, likewise. A narrower valley would be approached for ever.
_NARROWEST = (1e-9, 1e-5)
_GENTLE_POWER = 4  # the largest exponent whose curve the ordinary steps of a search follow
_SATURATING = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh", "sinh"}
_NONLINEAR = {*_SATURATING, "max", "min", "pow", "integer_pow", "rsqrt", "log"}
_LOG_RANGE = (1e-30, 1e30)  # keeps a logarithm finite, in single precision too


class Values(Protocol):
    def __getitem__(self, name: str, /) -> Float[ArrayLike, ""]: ...


@dataclass(frozen=True, eq=False)
class Feature:
    offset: Array
    reads: frozenset[str]
    is_peak: bool = False  # otherwise it is a step, and it takes two to make a peak
    root: Array | None = None  # x, if the feature is made of x² or |x|
    is_valley: bool = False  # of c + x². It becomes a bell in a denominator, an exponent or under a `max`
    is_smooth: bool = True

    @property
    def is_bell(self) -> bool:
        return self.root is not None and not self.is_valley


class _Term(NamedTuple):
    """An intermediate value of a rate, and what is known of its shape."""

    value: Array
    moves: frozenset[str] = frozenset()  # with these totals or environment variables
    is_local: bool = False  # it differs between individuals, for all of whom one stands in
    may_turn: bool = False  # it need not be monotone in the totals
    cancels: bool = False  # it can pass zero while the totals do not
    root: Array | None = None  # x, if this is a multiple of x² or |x| and x cancels
    is_steep: bool = False  # it is a power that may be high
    size: Array | None = None  # that it would have if nothing cancelled
    blurred: Array | None = None  # its size if each factor that cancels were off by the narrowest width
    features: tuple[Feature, ...] = ()  # that lie behind it

    @property
    def is_folded(self) -> bool:
        return self.root is not None

    @property
    def scale(self) -> Array:
        return abs(self.value) if self.size is None else self.size

    @property
    def bound(self) -> Array:
        return abs(self.value) if self.blurred is None else self.blurred


def _run(program: core.ClosedJaxpr | core.Jaxpr, inputs: Sequence[_Term]) -> list[_Term]:
    return interpret(program, inputs, _Term, _apply)


def _apply(equation: core.JaxprEqn, inputs: list[_Term]) -> list[_Term]:
    name, moving = operation(equation), [term for term in inputs if term.moves]
    if moving and name in CALLS:
        return _run(equation.params.get("call_jaxpr") or equation.params["jaxpr"], inputs)
    options = equation.primitive.get_bind_params(equation.params)
    values = equation.primitive.bind(*(term.value for term in inputs), **options)
    values = values if equation.primitive.multiple_results else [values]
    is_local = any(term.is_local for term in inputs)
    if not moving:
        return [_Term(value, is_local=is_local) for value in values]
    if name == "cond":
        moving += [term for branch in equation.params["branches"] for term in _run(branch, inputs[1:])]
    reads = frozenset().union(*(term.moves for term in moving))
    made = _made_by(name, inputs, reads, is_local)
    features = tuple(dict.fromkeys(chain(*(term.features for term in moving), made)))
    may_turn = len(moving) > 1 or moving[0].may_turn or moving[0].is_folded
    results = (_Term(value, reads, is_local, may_turn, features=features) for value in values)
    return [_shaped(name, equation.params, result, inputs) for result in results]


def _made_by(name: str, inputs: list[_Term], reads: frozenset[str], is_local: bool) -> Iterator[Feature]:
    """The table at the head of this file."""
    first = inputs[0]
    for term in inputs[1:] if name == "div" else inputs if name in _NONLINEAR else ():
        yield from (replace(each, is_valley=False) for each in term.features if each.is_valley)
    if name in _SATURATING and (first.cancels or first.is_steep):
        is_peak = first.may_turn or first.is_folded or name == "cosh"
        yield Feature(first.value if first.cancels else _log(first.value), reads, is_peak, first.root)
    elif name in ("add", "sub"):
        for own, other in (inputs, inputs[::-1]):
            if own.is_folded:
                width = other.scale + abs(own.bound - abs(own.value))
                yield Feature(own.value / width, own.moves, is_peak=True, root=own.root, is_valley=True)
            elif own.is_steep:
                yield Feature(_log(own.value / other.value), reads)
    elif name in ("_interp", "searchsorted") and not is_local:
        position, rows = inputs[:2] if name == "_interp" else inputs[::-1]
        if position.moves and jnp.size(rows.value) > 1:
            gaps = jnp.diff(rows.value, prepend=-jnp.inf, append=jnp.inf)
            offset = (position.value[..., None] - rows.value) / jnp.minimum(gaps[1:], gaps[:-1])
            yield Feature(offset, reads, is_peak=True, is_smooth=name == "_interp")
    elif name in (*COMPARISONS, "max", "min") and not is_local and is_float(first.value):
        is_guard = any(_written(term) == 0 for term in inputs) and not any(term.cancels for term in inputs)  # P > 0
        if not is_guard:
            width = (first.scale + inputs[1].scale) * by_precision(*_EDGE)
            yield Feature((first.value - inputs[1].value) / width, reads, is_smooth=False)


def _log(value: Array) -> Array:
    return jnp.log(jnp.clip(abs(value), *_LOG_RANGE)) / 2


def _written(term: _Term) -> float | None:
    """The value, if it is a number in the rate's own text."""
    return None if isinstance(term.value, jax.core.Tracer) or jnp.ndim(term.value) else float(term.value)


def _shaped(name: str, settings: Mapping[str, int], result: _Term, inputs: list[_Term]) -> _Term:
    """The result of an operation on what moves, with the shape that it gives or passes on."""
    first, last = inputs[0], inputs[-1]
    passed = result._replace(
        cancels=any(term.cancels for term in inputs),
        root=next((term.root for term in inputs if term.is_folded), None),
        is_steep=any(term.is_steep for term in inputs),
    )
    if name in ("add", "sub"):
        return _difference(result, passed.cancels, first.scale + last.scale)
    if name in ("log", "log1p"):
        return _difference(result, passed.cancels, abs(result.value) + 1)
    if name == "mul" and is_float(result.value):
        is_square = first.cancels and last.cancels and first.moves == last.moves
        root = first.value if is_square and not passed.is_folded else passed.root
        return passed._replace(root=root, size=first.scale * last.scale, blurred=first.bound * last.bound)
    if name == "div" and is_float(result.value):
        size, blurred = first.scale / abs(last.value), first.bound / abs(last.value)
        return passed._replace(cancels=first.cancels, root=first.root, size=size, blurred=blurred)
    if name in ("abs", "square", "integer_pow", "pow"):
        power = _written(last) if name == "pow" else settings.get("y", 1)
        is_high = power is None or abs(power) > _GENTLE_POWER
        can_vanish = first.cancels and (power is None or power > 0)
        root = (first.root if first.is_folded else first.value) if can_vanish else None
        bound = first.bound ** (2 if name == "square" else power) if can_vanish and power else None
        return passed._replace(cancels=can_vanish, root=root, is_steep=passed.is_steep or is_high, blurred=bound)
    if name in ("neg", "convert_element_type", "copy"):
        return passed._replace(size=first.size, blurred=first.blurred)
    if name in (*REARRANGEMENTS, "select_n", "max", "min", "sqrt", "reduce_sum"):
        return passed
    return result._replace(cancels=name in ("sin", "cos") or (passed.cancels and name in ("tanh", "erf", "atan")))


def _difference(result: _Term, holds_another: bool, size: Array) -> _Term:
    blurred = abs(result.value) + by_precision(*_NARROWEST) * size
    return result._replace(cancels=holds_another or not result.is_local, size=size, blurred=blurred)


def moving_names(model: Model) -> set[str]:
    return {*model.integrals, *model.births, "births", *model.environment, *model.hierarchies}


def _responsive(model: Model, rates: Iterable[Rate]) -> list[Rate]:
    return [rate for rate in dict.fromkeys(rates) if model.reads(rate) & moving_names(model)]


def _inputs(model: Model, rates: list[Rate]) -> dict[str, str]:
    """The names that these rates read, and whose value each takes. A hierarchy stands as its whole integral."""
    names = sorted(model.reads(*rates) & {*moving_names(model), *model.params, "t"})
    return {name: model.hierarchies[name].integral if name in model.hierarchies else name for name in names}


def features_of(model: Model, rates: list[Rate], given: Params, moving: set[str]) -> list[tuple[Feature, ...]]:
    """Those of each rate, in the names that are `moving`. What is not given stands as 1."""
    one = jnp.ones((), float)

    def evaluate(individual: Array, *values: Array) -> list[Array]:
        stand_ins = StandIns(model, dict(zip(given, values, strict=True)), individual)
        return [rate(stand_ins) for rate in rates]

    terms = [_Term(one, is_local=True)]
    terms += [_Term(jnp.asarray(value, float), frozenset({name} & moving)) for name, value in given.items()]
    program = jax.make_jaxpr(evaluate)(*[jax.ShapeDtypeStruct((), one.dtype)] * len(terms))
    return [result.features for result in _run(program, terms)]


def _in_totals(model: Model, rates: Iterable[Rate], values: Values) -> list[tuple[Feature, ...]]:
    rates = _responsive(model, rates)
    given = {name: values[source] for name, source in _inputs(model, rates).items()}
    return features_of(model, rates, given, moving_names(model))


def joined(features: Iterable[Feature]) -> Float[Array, " feature"]:
    distinct = {id(each.offset): each.offset for each in features}
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, distinct.values())])


def offsets(model: Model, values: Values) -> Float[Array, " feature"]:
    """Of every feature, at one state. `values` has the parameters, the totals and the time."""
    return joined(chain(*_in_totals(model, model.dynamics(), values)))


def acting_rates(model: Model) -> list[Rate]:
    """Without the weights of integrals that are only reported."""
    acting = [rate for stage in model.stages.values() for rate in (*stage.motion(), *stage.entry(), stage.share)]
    acting += [*model.births.values(), *model.environment.values()]
    needed = model.needs(*acting)
    weights = [weight for name, each in model.integrals.items() if name in needed for weight in each.values()]
    return list(dict.fromkeys([*acting, *weights]))


def peak_offsets(model: Model, values: Values) -> Float[Array, " feature"]:
    """Those that a simulation heeds. It finds jumps by itself, and cannot pass a single step without noticing."""
    smooth = [[each for each in own if each.is_smooth] for own in _in_totals(model, acting_rates(model), values)]
    return joined(chain(*(own for own in smooth if len(own) > 1 or any(each.is_peak for each in own))))


def peak_inputs(model: Model) -> set[str]:
    """The names that `peak_offsets` reads."""
    return set(_inputs(model, _responsive(model, acting_rates(model))).values())


@lru_cache(maxsize=128)
def feature_count(model: Model, which: Callable[[Model, Values], Array] = offsets) -> int:
    if not _responsive(model, model.dynamics()):
        return 0
    values = dict.fromkeys([*moving_names(model), *model.params, "t"], 1.0)
    return jax.eval_shape(lambda values: which(model, values), values).size
