"""Lets one search algorithm run inside a trace, or from Python around a small compiled kernel.

Traced, it batches and composes with JAX's transformations. From Python it answers one question several times
sooner, because XLA takes far longer to compile a search than the search takes to run.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.numerics.precision import full_products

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


@cache
def quick_compile(level: int = 0) -> dict[str, Any]:
    """Compiler options for code that runs so briefly that optimising it fully costs more than it saves."""
    options = {"xla_backend_optimization_level": level}
    # XLA's older CPU code generator takes half the time, in the versions that still have it.
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        with jax.core.eval_context():
            jax.jit(lambda x: x, compiler_options=older).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return options
    return older


@cache
def _compiled(function: Callable) -> Callable:
    return jax.jit(full_products(function), static_argnums=0, compiler_options=quick_compile())


def _call(function: Callable, static: Any, *arrays: Any) -> Any:
    with jax.core.eval_context():
        return jax.tree.map(np.asarray, _compiled(function)(static, *arrays))


TRACED = Flow(jnp, jax.lax.while_loop, jax.lax.cond, lambda f, *arrays: jax.vmap(f)(*arrays), lambda f, *args: f(*args))
HOST = Flow(np, _loop, lambda condition, then, otherwise: then() if condition else otherwise(), _each, _call)
