"""Turns a kernel into a public function: quick on plain numbers, composable when traced, and loud when it fails."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis.lifetime.quadrature import Quadrature
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.peaks import with_located_shoulders
from jaxpop.core.validity import complete, require_autonomous, require_success
from jaxpop.numerics.flow import TRACED
from jaxpop.numerics.mixed_precision import full_products
from jaxpop.numerics.tracing import is_traced, via_forward_mode
from jaxpop.status import Status

# kernel(model, params, quadrature, **options) gives a result and a status.
Result = TypeVar("Result")
Kernel = Callable[..., tuple[Result, Array]]

_GENEROUS = 400
_CURABLE = (Status.NOT_FINITE, Status.INACCURATE, Status.SEARCH_INCOMPLETE)


@full_products
def _traced(static: tuple[Kernel[Result], Model, tuple], params: Params) -> tuple[Result, Array]:
    kernel, model, options = static
    return kernel(model, with_located_shoulders(TRACED.call, model, params), Quadrature(), **dict(options))


def quadratures_to_try(model: Model, stalls: bool = False) -> list[Quadrature]:
    """Quadratures for the host, from the simplest that is worth trying to the most careful."""
    # Growth that follows an environment variable usually stalls; other growth seldom does.
    stalls |= any(model.reads(stage.growth) & model.environment.keys() for stage in model.stages.values())
    stalls &= not model.tracks_individuals  # there it asks for room for more steps
    plain = [Quadrature(stalls=each, on_host=True) for each in sorted({stalls, True})]
    return [*plain, Quadrature(_GENEROUS, on_host=True)]


def on_host(
    kernel: Kernel[Result], model: Model, params: Params, **options: Hashable
) -> tuple[Result, Status, Quadrature]:
    """Run a kernel from Python, on the simplest quadrature that succeeds."""
    require_autonomous(model)
    for quadrature in quadratures_to_try(model):
        with np.errstate(all="ignore"):
            result, status = kernel(model.steady, params, quadrature, **options)
        if status not in _CURABLE:
            break
    return result, Status(int(status)), quadrature


def run(kernel: Kernel[Result], model: Model, params: Given, **options: Hashable) -> Result:
    model, values = complete(model, params)
    if is_traced(values):
        require_autonomous(model)
        return via_forward_mode(_traced, (kernel, model.steady, tuple(options.items())), values)[0]
    result, status, _ = on_host(kernel, model, values, **options)
    require_success(status, model, values)
    return jax.tree.map(jnp.asarray, result)
