"""The equilibrium at which a paper's equation is taken."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.analysis.equilibrium import equilibria
from jaxpop.core.model import Model, Params
from jaxpop.errors import InputError


def total_at(model: Model, params: Params, state: Mapping[str, Any] | None, name: str, if_none: str) -> float:
    """One total of the given state, or of the largest equilibrium. `if_none` says what to do when there is none."""
    if state is None:
        found = equilibria(model, params)
        if not (count := int(found.count)):
            raise InputError(f"the model has no equilibrium with positive births. {if_none}")
        state = {name: np.asarray(found[name])[count - 1]}
    try:
        return float(state[name])
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(f'state must be a dict with one number under "{name}".') from None
