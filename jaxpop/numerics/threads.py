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
    """For another thread, which inherits neither JAX's precision nor its default device."""
    double, device = by_precision(True, False), _default_device()

    def carried(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            nullcontext() if double == by_precision(True, False) else jax.enable_x64(double),
            nullcontext() if device == _default_device() else jax.default_device(device),
        ):
            return function(*args, **kwargs)

    return carried


def _default_device() -> object:
    return jax.config.jax_default_device  # type: ignore[attr-defined]
