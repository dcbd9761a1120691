"""New primitives of JAX, which XLA and forward mode see as the plain function that they stand for."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir

WrittenOut = Callable[..., list[Array]]


def primitive(
    name: str, written_out: WrittenOut, shapes: Callable[..., Sequence[ShapedArray]], mapped: Callable[..., tuple]
) -> core.Primitive:
    """One of several results. `mapped` is its rule for `vmap`."""
    made = core.Primitive(name)
    made.multiple_results = True
    made.def_impl(written_out)
    made.to_lojax = written_out  # type: ignore[method-assign]  # JAX 0.12 lowers some programs in two steps
    made.def_abstract_eval(shapes)
    batching.primitive_batchers[made] = mapped
    ad.primitive_jvps[made] = partial(_differentiated, written_out)
    mlir.register_lowering(made, mlir.lower_fun(written_out, multiple_results=True))
    return made


def along(
    function: Callable[[list[Array]], list[Array]], arguments: Sequence[Array], tangents: dict[int, Array]
) -> tuple[list[Array], list[Array]]:
    """`jax.jvp`, for tangents of only some arguments, by their places."""
    moving = {at: jnp.asarray(arguments[at]) for at in tangents}
    return jax.jvp(lambda own: function(replaced(arguments, own)), (moving,), (tangents,))


def replaced(arrays: Sequence[Array], others: dict[int, Array]) -> list[Array]:
    return [others.get(at, each) for at, each in enumerate(arrays)]


def _differentiated(written_out: WrittenOut, operands: list[Array], tangents: list[Array], **options: object) -> tuple:
    moving = {at: tangent for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    return along(lambda own: written_out(*own, **options), operands, moving)
