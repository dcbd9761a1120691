"""exp(i x) without sines and cosines, which XLA and NumPy take one float64 at a time on a CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.interpreter.operations import polar_by_tangent

_COSINE = [(-1) ** k / math.factorial(2 * k) for k in reversed(range(10))]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9))]


def polar(modulus: Float[Either, "*#shape"], angle: Float[Either, "*#shape"]) -> Complex[Either, "*#shape"]:
    """modulus exp(i angle), to 1e-13."""
    return (polar_by_tangent if array_library(modulus, angle) is np else polar_by_series)(modulus, angle)


@jax.jit
def polar_by_series(modulus: jax.Array, angle: jax.Array) -> jax.Array:
    half = (angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))) / 2
    cosine, sine = _horner(_COSINE, half**2), half * _horner(_SINE, half**2)
    return jax.lax.complex(modulus * (cosine**2 - sine**2), modulus * 2 * sine * cosine)


def _horner(coefficients: list[float], x: Float[Either, "*shape"]) -> Float[Either, "*shape"]:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value
