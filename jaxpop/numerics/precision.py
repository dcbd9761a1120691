"""Constants that follow the precision JAX is running in."""

import sys
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class InWorker:
    """A worker process has no JAX, and is told the precision with each request."""

    is_double: bool | None = None


def by_precision(double: T, single: T) -> T:
    is_double = sys.modules["jax"].enable_x64.value if InWorker.is_double is None else InWorker.is_double
    return double if is_double else single


def epsilon() -> float:
    return by_precision(sys.float_info.epsilon, float(np.finfo(np.float32).eps))
