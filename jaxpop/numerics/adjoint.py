"""Reverse mode of every order for a function y = f(x) that comes with its adjoint, Jᵀ c.

JAX can take a loop of unknown length forwards, but not backwards. Here the tangent J v is one primitive, and the
adjoint is its transpose. Both have adjoints in turn, by forward mode alone. The Hessian H of c · f is symmetric, so

    the adjoint of (x, v) ↦ J v,  for the cotangent c, is (H v, Jᵀ c),
    the adjoint of (x, c) ↦ Jᵀ c, for the cotangent v, is (H v, J v).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxpop.numerics.lanes import in_every_lane
from jaxpop.numerics.mixed_precision import full_products
from jaxpop.numerics.primitives import along, primitive

Arrays = list[Array]
Places = tuple[int, ...]  # among the arguments, in rising order


class Reversible(NamedTuple):
    """Forward mode must get through both functions."""

    value: Callable[[Arrays], Arrays]  # y of x. All are floats
    # Of x, of c, of the places to give, and of what was kept as y was computed, if anything. In c, None is zero.
    adjoint: Callable[[Arrays, Arrays, Places, PyTree[Array] | None], Arrays]


def with_adjoint(function: Reversible, x: Arrays, y: Arrays, kept: PyTree[Array] | None = None) -> Arrays:
    """Give y, which was computed from `stop_gradient(x)`, its derivatives by x."""
    # Under `vmap` every tangent has lanes, and JAX needs its value to match.
    wrapped = jax.custom_jvp(lambda x, y, kept: in_every_lane(y, (x, kept)))

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Arrays, Arrays]:
        moving = {at: each for at, each in enumerate(tangents[0]) if not isinstance(each, SymbolicZero | None)}
        (x, y, kept), places = primals, tuple(moving)
        known, tree = jax.tree.flatten((x, kept))
        linear = LinearMap(
            lambda known, v: _tangent(function, places, jax.tree.unflatten(tree, known)[0], v),
            lambda known, c: _cotangent(function, places, c, *jax.tree.unflatten(tree, known)),
            len(known),
            tuple(jax.typeof(each).to_tangent_aval() for each in y),
        )
        return wrapped(*primals), _linear.bind(*known, *moving.values(), linear=linear)

    return wrapped(x, y, kept)


def _along(value: Callable[[Arrays], Arrays], x: Arrays, places: Places, v: Arrays) -> Arrays:
    return along(value, x, dict(zip(places, v, strict=True)))[1]


def _hessian_product(function: Reversible, x: Arrays, c: Arrays, places: Places, v: Arrays, asked: Places) -> Arrays:
    """H v, at those of the places asked that lie in x."""
    own = tuple(at for at in asked if at < len(x))
    return _along(lambda x: function.adjoint(x, c, own, None), x, places, v) if own else []


@full_products
def _tangent(function: Reversible, places: Places, x: Arrays, v: Arrays) -> Arrays:
    """J v."""
    count = len(x)

    def value(both: Arrays) -> Arrays:
        return _along(function.value, both[:count], places, both[count:])

    def adjoint(both: Arrays, c: Arrays, asked: Places, _: None) -> Arrays:
        x, v, of_v = both[:count], both[count:], tuple(places[at - count] for at in asked if at >= count)
        return _hessian_product(function, x, c, places, v, asked) + (function.adjoint(x, c, of_v, None) if of_v else [])

    return with_adjoint(Reversible(value, adjoint), [*x, *v], value(stop_gradient([*x, *v])))


@full_products
def _cotangent(function: Reversible, places: Places, c: Arrays, x: Arrays, kept: PyTree[Array] | None) -> Arrays:
    """Jᵀ c."""
    count = len(x)

    def value(both: Arrays, kept: PyTree[Array] | None = None) -> Arrays:
        return function.adjoint(both[:count], both[count:], places, kept)

    def adjoint(both: Arrays, v: Arrays, asked: Places, _: None) -> Arrays:
        x, c, of_c = both[:count], both[count:], [at - count for at in asked if at >= count]
        tangent = _along(function.value, x, places, v) if of_c else []
        return _hessian_product(function, x, c, places, v, asked) + [tangent[at] for at in of_c]

    return with_adjoint(Reversible(value, adjoint), [*x, *c], value(stop_gradient([*x, *c]), kept))


class LinearMap(NamedTuple):
    """Both ways take the operands that are `known`, and then those that the map is linear in."""

    forwards: Callable[[Arrays, Arrays], Arrays]
    backwards: Callable[[Arrays, Arrays], Arrays]
    known: int
    results: tuple[ShapedArray, ...]


def _written_out(*operands: Array, linear: LinearMap) -> Arrays:
    return linear.forwards(list(operands[: linear.known]), list(operands[linear.known :]))


def _transposed(cotangents: list, *operands: Array, linear: LinearMap) -> list[Array | None]:
    given: list = [None if isinstance(each, ad.Zero) else each for each in cotangents]
    found = linear.backwards(list(operands[: linear.known]), given)
    pairs = zip(operands, [None] * linear.known + found, strict=True)
    return [each if ad.is_undefined_primal(operand) else None for operand, each in pairs]


def _mapped(operands: Arrays, axes: list[int | None], *, linear: LinearMap) -> tuple[Arrays, list[int]]:
    """Every tangent is given the axis, so that the transpose has no sums to take."""
    size = next(each.shape[axis] for each, axis in zip(operands, axes, strict=True) if axis is not None)
    count, over = linear.known, partial(jax.vmap, in_axes=(list(axes[: linear.known]), 0), axis_size=size)
    tangents = jax.vmap(lambda own: own, (list(axes[count:]),), axis_size=size)(list(operands[count:]))
    results = tuple(each.update(shape=(size, *each.shape), sharding=None) for each in linear.results)
    mapped = LinearMap(over(linear.forwards), over(linear.backwards), count, results)
    return _linear.bind(*operands[:count], *tangents, linear=mapped), [0] * len(results)


_linear = primitive("linear_map", _written_out, lambda *_, linear: list(linear.results), _mapped)
ad.primitive_transposes[_linear] = _transposed
