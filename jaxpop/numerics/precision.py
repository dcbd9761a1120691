"""Constants that follow the precision JAX is running in."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jaxpop.numerics import mixed_precision

P = ParamSpec("P")
T = TypeVar("T")


def by_precision(double: T, single: T) -> T:
    return double if jax.enable_x64.value else single


def full_products(function: Callable[P, T]) -> Callable[P, T]:
    """A GPU multiplies float32 matrices to three digits unless it is told otherwise."""

    @wraps(function)
    def exact(*args: P.args, **kwargs: P.kwargs) -> T:
        mixed_precision.watch()
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return exact


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)
