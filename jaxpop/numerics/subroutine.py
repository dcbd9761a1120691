"""A part of a traced function that is compiled once by itself, and that the interpreter calls like any operation.

A long sequential loop is slow to interpret, and slow to compile again in each of the kernels that contain it. Under
XLA a subroutine is simply written out in place.
"""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from threading import Thread
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Float

from jaxpop.numerics.compiling import QUICK, compiled
from jaxpop.numerics.mixed_precision import full_products
from jaxpop.numerics.primitives import primitive
from jaxpop.numerics.threads import in_this_precision

LANES = 16  # in one call of the compiled code. More hide the cost of a call, and slow down a single point
_REMEMBERED = 8  # calls for a single point

Result = TypeVar("Result")
Kinds = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and the type of each array. None is complex


class Signature(NamedTuple):
    """function(static, *arguments), for one point."""

    function: Callable[..., object]
    static: Hashable
    tree: PyTreeDef  # of the arguments
    arguments: Kinds
    results: Kinds


class Level(NamedTuple):
    """One `vmap` around the call. The arguments that it maps have its axis first."""

    size: int
    mapped: tuple[bool, ...]


def subroutine(function: Callable[..., Result], static: Hashable, *arguments: object, like: object) -> Result:
    """function(static, *arguments), whose results have the shapes and types of `like`."""
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
    examples, result_tree = jax.tree.flatten(like)
    results = tuple((each.shape, jax.dtypes.canonicalize_dtype(each.dtype)) for each in examples)
    signature = Signature(function, static, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), results)
    return jax.tree.unflatten(result_tree, _call.bind(*leaves, signature=signature, levels=()))


@partial(jax.jit, static_argnums=0)
def _flat(signature: Signature, *leaves: jax.Array) -> list[jax.Array]:
    found = full_products(signature.function)(signature.static, *signature.tree.unflatten(leaves))
    pairs = zip(jax.tree.leaves(found), signature.results, strict=True)
    return [jnp.broadcast_to(jnp.asarray(each, dtype), shape) for each, (shape, dtype) in pairs]


def _written_out(*leaves: jax.Array, signature: Signature, levels: tuple[Level, ...]) -> list[jax.Array]:
    function: Callable = partial(_flat, signature)
    for level in reversed(levels):
        function = jax.vmap(function, [0 if is_mapped else None for is_mapped in level.mapped])
    return function(*leaves)


def _shapes(*_: jax.core.ShapedArray, signature: Signature, levels: tuple[Level, ...]) -> list:
    outer = tuple(level.size for level in levels)
    return [jax.core.ShapedArray(outer + shape, dtype) for shape, dtype in signature.results]


def _mapped(leaves: list, axes: list, *, signature: Signature, levels: tuple[Level, ...]) -> tuple[list, list]:
    leaves = [leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes, strict=True)]
    size = next(len(leaf) for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    level = Level(size, tuple(axis is not None for axis in axes))
    return _call.bind(*leaves, signature=signature, levels=(level, *levels)), [0] * len(signature.results)


_call = primitive("subroutine", _written_out, _shapes, _mapped)


def _rows(kinds: Kinds) -> list[slice]:
    """Where each array lies among the numbers of one point."""
    ends = accumulate((math.prod(shape) for shape, _ in kinds), initial=0)
    return [slice(*pair) for pair in pairwise(ends)]


def _number_type(signature: Signature) -> np.dtype:
    """The widest of the types, which also holds the counts and the truth values."""
    return np.result_type(np.float32, *(dtype for _, dtype in signature.arguments if dtype.kind == "f"))


def _block(signature: Signature, numbers: Float[Array, "argument lane"]) -> Float[Array, "result lane"]:
    """With one array in and one out, since a call costs by the array."""

    def of_one(numbers: Float[Array, " argument"]) -> Float[Array, " result"]:
        places = zip(_rows(signature.arguments), signature.arguments, strict=True)
        results = _flat(signature, *(numbers[rows].reshape(shape).astype(dtype) for rows, (shape, dtype) in places))
        return jnp.concatenate([each.ravel().astype(numbers.dtype) for each in results])

    return jax.lax.optimization_barrier(jax.vmap(of_one)(numbers.T)).T


def _executable(signature: Signature) -> Callable[[np.ndarray], Array]:
    example = np.zeros((_rows(signature.arguments)[-1].stop, LANES), _number_type(signature))
    return compiled(_block, QUICK).executable(signature, example)


def compile_ahead(signature: Signature) -> None:
    """On another thread, while the caller goes on tracing."""
    Thread(target=in_this_precision(_executable), args=(signature,)).start()


@lru_cache(maxsize=_REMEMBERED)
def _remembered(executable: Callable[[np.ndarray], Array], dtype: np.dtype, numbers: bytes) -> Array:
    """One point's life is asked for again with each mesh, and by each kernel."""
    return executable(np.frombuffer(numbers, dtype).reshape(-1, LANES))


def run(*arrays: np.ndarray, signature: Signature, levels: tuple[Level, ...]) -> list[np.ndarray]:
    """For the interpreter: on arrays with a last axis of lanes, in which any axis may have length 1 for constant."""
    outer, lanes = tuple(level.size for level in levels), max(array.shape[-1] for array in arrays)
    count, places = math.prod(outer) * lanes, _rows(signature.arguments)
    numbers = np.empty((places[-1].stop, count + -count % LANES), _number_type(signature))
    for index, (array, rows, (shape, _)) in enumerate(zip(arrays, places, signature.arguments, strict=True)):
        if levels:
            array = array[tuple(slice(None) if level.mapped[index] else None for level in levels)]
            array = np.moveaxis(array, range(len(outer)), range(-1 - len(outer), -1))
        numbers[rows, :count].reshape(*shape, *outer, lanes)[...] = array
    numbers[:, count:] = numbers[:, count - 1 : count]
    executable = _executable(signature)
    if count == 1:
        answers = [_remembered(executable, numbers.dtype, numbers.tobytes())]
    else:
        answers = [executable(numbers[:, start : start + LANES].copy()) for start in range(0, count, LANES)]
    whole = np.concatenate([np.asarray(answer)[:, :count] for answer in answers], 1)[:, :count]
    results = [
        whole[rows].reshape(*shape, *outer, lanes).astype(dtype, copy=False)
        for rows, (shape, dtype) in zip(_rows(signature.results), signature.results, strict=True)
    ]
    return [np.moveaxis(each, range(-1 - len(outer), -1), range(len(outer))) for each in results] if levels else results
