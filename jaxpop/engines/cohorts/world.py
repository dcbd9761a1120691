"""What individuals feel within a step: the integrals, the births and the environment, as polynomials in time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts.polynomials import Lanes
from jaxpop.numerics.precision import epsilon

# (Runge-Kutta stage just taken, power of the time, stage whose value is used). The first has no slope yet, and the
# second takes twice the slope, so that their errors cancel as those of the stages themselves do.
HISTORY = np.array(
    [
        [[1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
        [[1, 0, 0, 0], [-4, 4, 0, 0], [0, 0, 0, 0]],
        [[1, 0, 0, 0], [-2, 0, 2, 0], [0, 0, 0, 0]],
        [[1, 0, 0, 0], [-3, 2, 2, -1], [2, -2, -2, 2]],
    ],
    float,
)
_INSET = 8  # roundings of the time, by which the ends of a step are read from inside


def time_within(start: Lanes, length: Lanes, share: Array | float) -> Array:
    """The time after a share of a step. A rate that jumps at either end is read from inside."""
    nudge = lax.stop_gradient(_INSET * epsilon() * (start + length) + 1e-30)
    is_start = (share <= 0) | (length <= 0)
    return start + share * length + jnp.where(is_start, nudge, jnp.where(share >= 1, -nudge, 0))


class World(NamedTuple):
    """Moments are given as shares of the step."""

    model: Model
    params: Params
    names: tuple[str, ...]
    factors: Float[Array, "power name lane"]
    start: Lanes
    length: Lanes
    previous_length: Lanes  # of the last step that had any

    def value(self, name: str, share: Array) -> Array:
        constant, linear, square = self.factors[:, self.names.index(name)]
        return constant + share * (linear + share * square)

    def at(self, share: Array, exact: Params | None = None) -> Scope:
        """A quantity that is positive at both ends of the step is kept from dipping below zero between."""
        share, values = jnp.clip(share, 0, 1), {}
        for name in self.names:
            value, first, last = (self.value(name, at) for at in (share, 0.0, 1.0))  # type: ignore[arg-type]
            values[name] = jnp.where((value < 0) & (first >= 0) & (last >= 0), 0, value)
        time = time_within(self.start, self.length, share)
        return Scope(self.model, self.params | values | {"t": time} | (exact or {}))
