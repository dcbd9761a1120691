"""Lets one search algorithm run inside a trace, or from Python around a small compiled kernel.

Traced, it batches and composes with JAX's transformations. From Python it answers one question several times
sooner, because XLA takes far longer to compile a search than the search takes to run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.numerics.compiling import compiled, quick_compile  # noqa: F401

AnyArray = Any  # JAX's inside a trace, and NumPy's on the host


class Flow(NamedTuple):
    xp: Any  # the array library
    loop: Callable[..., Any]  # as lax.while_loop
    cond: Callable[..., Any]
    each: Callable[..., Any]  # each(function, *arrays) maps over their first axis
    call: Callable[..., Any]  # call(function, static, *arrays) runs a function written in JAX


def array_library(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def _loop(going: Callable, step: Callable, state: Any) -> Any:
    while going(state):
        state = step(state)
    return state


def _each(function: Callable, *arrays: Any) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(function(*row) for row in zip(*arrays, strict=True)))


def _call(function: Callable, static: Any, *arrays: Any) -> Any:
    return jax.tree.map(np.asarray, compiled(function)(static, *arrays))


TRACED = Flow(jnp, jax.lax.while_loop, jax.lax.cond, lambda f, *arrays: jax.vmap(f)(*arrays), lambda f, *args: f(*args))
HOST = Flow(np, _loop, lambda condition, then, otherwise: then() if condition else otherwise(), _each, _call)
