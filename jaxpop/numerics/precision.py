"""Constants that follow the precision JAX is running in."""

from typing import TypeVar

import jax.numpy as jnp

T = TypeVar("T")


def by_precision(double: T, single: T) -> T:
    return double if jnp.result_type(float) == jnp.float64 else single


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)
