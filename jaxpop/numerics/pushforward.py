"""Forward-mode derivatives along several directions, as one primitive of JAX.

Under XLA, and under any transformation, it is written out as one `jax.jvp` for each direction. The interpreter takes it
whole, and applies the chain rule to its own tape, which is several times quicker than tracing the derivatives.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend import core

from jaxpop.numerics.primitives import along, primitive

Result = TypeVar("Result")
Moved = tuple[tuple[int, ...], ...]  # for each direction, the arguments that it moves


def pushforward(
    function: Callable[..., Result], arguments: Sequence[object], directions: Sequence[Mapping[int, Array]]
) -> tuple[Result, list[Result]]:
    """function(*arguments), which gives floats and closes over no tracer, and its derivative along each direction.

    A direction holds a tangent for some of the arguments, by their places. Those must be arrays; the rest may be trees.
    """
    leaves, tree = jax.tree.flatten(list(arguments))
    places = [len(jax.tree.leaves(list(arguments[:at]))) for at in range(len(arguments))]

    def flat(*leaves: Array) -> Result:
        return function(*jax.tree.unflatten(tree, leaves))

    program, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    moved = tuple(tuple(places[at] for at in direction) for direction in directions)
    tangents = [tangent for direction in directions for tangent in direction.values()]
    results = iter(_push.bind(*leaves, *tangents, program=program, moved=moved))
    value, *slopes = (jax.tree.map(lambda _: next(results), shapes) for _ in range(1 + len(directions)))
    return value, slopes


def _written_out(*operands: Array, program: core.ClosedJaxpr, moved: Moved) -> list[Array]:
    function, count = core.jaxpr_as_fun(program), len(program.in_avals)
    primals, tangents = operands[:count], iter(operands[count:])
    slopes = [along(lambda moved: function(*moved), primals, {at: next(tangents) for at in own}) for own in moved]
    return [*function(*primals), *(leaf for _, slope in slopes for leaf in slope)]


def _shapes(*_: ShapedArray, program: core.ClosedJaxpr, moved: Moved) -> list[ShapedArray]:
    return list(program.out_avals) * (1 + len(moved))  # type: ignore[arg-type, unused-ignore]


def _mapped(operands: list[Array], axes: list[int | None], **options: object) -> tuple[list[Array], list[int]]:
    results = jax.vmap(partial(_push.impl, **options), tuple(axes))(*operands)
    return results, [0] * len(results)


_push = primitive("pushforward", _written_out, _shapes, _mapped)
