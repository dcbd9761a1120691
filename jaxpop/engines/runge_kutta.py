"""The five-stage, fourth-order Runge-Kutta method of Carpenter and Kennedy (1994), in its low-storage form.

For dy/dt = f(t, y), stage k does

    increment = A[k] increment + dt f(t + C[k] dt, y)
    y = y + B[k] increment

The last increment is the last change of y over B[k − 1], so a stage needs only y and the y before it.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxpop.engines.tuning import Tuning

_A, _B, STAGE_TIMES = np.array(
    [
        [0.0, 1432997174477 / 9575080441755, 0.0],
        [-567301805773 / 1357537059087, 5161836677717 / 13612068292357, 1432997174477 / 9575080441755],
        [-2404267990393 / 2016746695238, 1720146321549 / 2090206949498, 2526269341429 / 6820363962896],
        [-3550918686646 / 2091501179385, 3134564353537 / 4481467310338, 2006345519317 / 3224310063776],
        [-1275806237668 / 842570457699, 2277821191437 / 14882151754819, 2802321613138 / 2924317926251],
    ]
).T
_MOMENTUM = _A * _B / np.roll(_B, 1)  # the share of one stage's change of y that the next repeats


def runge_kutta_step(
    slope: Callable[[PyTree, PyTree, PyTree], PyTree],
    integrate: Callable[[PyTree, PyTree], PyTree],
    values: PyTree,
    integrals: PyTree,
    dt: Float[Array, " lane"],
    inputs: PyTree,
    tuning: Tuning,
) -> tuple[PyTree, PyTree]:
    """The values and their integrals after one step.

    `slope(values, integrals, input)` is f, and `inputs` holds what it needs at each of the STAGE_TIMES. Each stage
    ends by `integrate(values, input)`, so that the next step starts with its integrals known.
    """
    h = jax.tree.map(partial(tuning.spread, dt), values)

    def stage(carry: tuple, row: tuple) -> tuple:
        (values, before, integrals), (momentum, b, given) = carry, row
        slopes = slope(values, integrals, given)
        updated = jax.tree.map(lambda y, old, h, f: y + momentum * (y - old) + b * h * f, values, before, h, slopes)
        updated = tuning.keep_stage(updated, values)
        return updated, values, integrate(updated, given)

    values, _, integrals = tuning.stages(stage, (values, values, integrals), (_MOMENTUM, _B, inputs))
    return values, integrals
