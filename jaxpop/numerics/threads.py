"""What work on several threads needs."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import ParamSpec, TypeVar

import jax

from jaxpop.numerics.precision import by_precision

P = ParamSpec("P")
T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_this_precision(function: Callable[P, T]) -> Callable[P, T]:
    """For another thread, which does not inherit JAX's precision."""
    double = by_precision(True, False)

    def carried(*args: P.args, **kwargs: P.kwargs) -> T:
        with nullcontext() if double == by_precision(True, False) else jax.enable_x64(double):
            return function(*args, **kwargs)

    return carried
