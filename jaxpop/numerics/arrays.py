"""Code that runs on NumPy's arrays from Python, and on JAX's inside a trace.

A worker process runs it too, so JAX is used here only if something else has imported it.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

Either = Any  # an array of either library, for a type with a shape, as in Float[Either, "node lane"]
Nested = TypeVar("Nested")


def array_library(*arrays: object) -> ModuleType:
    jax = sys.modules.get("jax")
    return jax.numpy if jax and any(isinstance(array, jax.Array) for array in arrays) else np


def map_nested(function: Callable, first: Nested, *others: Nested) -> Nested:
    """As `jax.tree.map`, for tuples of arrays, of None and of other such tuples."""
    if not isinstance(first, tuple):
        return first if first is None else function(first, *others)
    parts = [map_nested(function, *each) for each in zip(first, *others, strict=True)]
    return cast(Nested, getattr(first, "_make", tuple)(parts))
