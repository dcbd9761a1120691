"""Code that runs on NumPy's arrays from Python, and on JAX's inside a trace."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

if TYPE_CHECKING:
    Either = Any  # a checker cannot tell which of the two a call will give
else:
    Either = Array | np.ndarray  # for a type with a shape, as in Float[Either, "node lane"]


def array_library(*arrays: object) -> ModuleType:
    return jnp if any(isinstance(array, Array) for array in arrays) else np
