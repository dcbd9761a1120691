"""exp(i x) by a polynomial. XLA's own sine and cosine take one float64 at a time on a CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.numerics.flow import AnyArray, array_library

_COSINE = [(-1) ** k / math.factorial(2 * k) for k in reversed(range(10))]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9))]


def polar(modulus: AnyArray, angle: AnyArray) -> AnyArray:
    """modulus exp(i angle), to 1e-13."""
    if array_library(modulus, angle) is np:
        return modulus * np.exp(1j * angle)
    half = (angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))) / 2
    cosine, sine = _horner(_COSINE, half**2), half * _horner(_SINE, half**2)
    return jax.lax.complex(modulus * (cosine**2 - sine**2), modulus * 2 * sine * cosine)


def _horner(coefficients: list[float], x: AnyArray) -> AnyArray:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value
