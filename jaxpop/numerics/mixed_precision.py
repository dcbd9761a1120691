"""Lets one process trace in both precisions, and has products keep all the digits of either.

JAX 0.10 remembers its conversion of each NumPy array, but not for which precision. A constant such as a quadrature
rule then enters float32 code as float64, or the reverse, and compiling fails.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxpop.errors import SolverError

P = ParamSpec("P")
T = TypeVar("T")
_SEEN: set[bool] = set()


def full_products(function: Callable[P, T]) -> Callable[P, T]:
    """A GPU multiplies float32 matrices to three digits unless it is told otherwise."""

    @wraps(function)
    def exact(*args: P.args, **kwargs: P.kwargs) -> T:
        watch()
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return exact


def watch() -> None:
    """Call before tracing. It acts once the process has traced in both precisions."""
    _SEEN.add(jax.dtypes.canonicalize_dtype(float) == np.float64)
    if len(_SEEN) > 1:
        allow()


def _is_confused() -> bool:
    constant, traces = np.ones(2), []
    for double in (True, False):
        with jax.enable_x64(double):
            traces.append(jax.make_jaxpr(lambda x: x * constant)(1.0))
    return any(np.asarray(each).dtype == np.float64 for each in traces[1].consts)


@cache
def allow() -> None:
    """JAX is left alone unless it shows the fault. The cure has no public interface."""
    if not _is_confused():
        return
    try:
        from jax._src import dtypes, literals

        def convert(array: np.ndarray) -> object:
            return literals.TypedNdArray(np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype)))

        dtypes.canonicalize_value_handlers[np.ndarray] = convert
        cured = not _is_confused()
    except (ImportError, AttributeError, TypeError, ValueError, RuntimeError):
        cured = False
    if not cured:
        raise SolverError(
            "this version of JAX cannot change precision within a process. Choose it at the start, with the "
            "environment variable JAX_ENABLE_X64=0 for float32 or 1 for float64."
        )
