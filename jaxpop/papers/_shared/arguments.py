"""Checks what the papers' functions are given."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import ArrayLike

from jaxpop.analysis.equilibria.equilibrium import equilibria
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.validity import admissible, complete, require_autonomous, require_plain, require_success
from jaxpop.engines.simulation import make_job
from jaxpop.errors import InputError
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision
from jaxpop.status import Status

Number = TypeVar("Number", float, complex)


def balance_tolerance() -> float:
    """How far from 1 lifetime offspring may be at a given equilibrium: loose enough for its solver's error."""
    return by_precision(1e-5, 1e-2)


def checked(model: Model, params: Given, family: str) -> tuple[Model, Params]:
    """A model of this family and all its parameters, as plain numbers that it admits."""
    model, values = complete(model, params)
    if model.name != family:
        raise InputError(f"this result is for the {family} model, not {model.name}. Use jaxpop.models.{family}().")
    require_plain(values, "the results of the papers. Call them with plain numbers")
    require_autonomous(model)
    if not HOST.call(admissible, model.steady, values):
        require_success(Status.INVALID_PARAMETERS, model, values)
    return model, values


def checked_times(model: Model, times: ArrayLike) -> Float[np.ndarray, " time"]:
    return np.array(make_job(model, times, None, 0.1, "auto").times)


def each_number(
    function: Callable[..., Number], kind: type[Number], **arrays: ArrayLike
) -> Inexact[np.ndarray, "..."] | Number:
    """Map over arrays that broadcast. Numbers give a number."""
    try:
        values = np.broadcast_arrays(*(np.asarray(array, kind) for array in arrays.values()))
    except (TypeError, ValueError):
        values = (np.array(np.nan),)
    if not np.isfinite(values).all():
        raise InputError(f"{' and '.join(arrays)}: give finite numbers, or arrays of them in one shape.")
    return np.vectorize(function, otypes=[kind])(*values)[()]


def totals_at(model: Model, params: Params, state: Given, names: Sequence[str], if_none: str) -> list[float]:
    """Totals of the given state, or of the largest equilibrium. `if_none` says what to do when there is none."""
    if state is None:
        found = equilibria(model, params)
        if not (count := int(found.count)):
            raise InputError(f"the model has no equilibrium with positive births. {if_none}")
        state = {name: np.asarray(found[name])[count - 1] for name in names}
    try:
        return [float(state[name]) for name in names]
    except (KeyError, TypeError, ValueError, IndexError):
        wanted = " and one under ".join(f'"{name}"' for name in names)
        raise InputError(f"state must be a dict with one number under {wanted}.") from None
