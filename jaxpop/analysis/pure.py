"""Turns a traced kernel into a public function: compiled, differentiable in either mode, and loud when it fails."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxpop.analysis.quadrature import Quadrature
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import complete, require_autonomous, require_success
from jaxpop.numerics.tracing import is_traced, via_forward_mode
from jaxpop.status import Status

# kernel(model, params, quadrature, *arrays, **options) gives a result and a status.
Kernel = Callable[..., tuple[Any, Array]]

GENEROUS = Quadrature(spare=400)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _compiled(kernel: Kernel, model: Model, quadrature: Quadrature, options: tuple, params: Params, *arrays: Any) -> Any:
    return via_forward_mode(lambda params, *arrays: kernel(model, params, quadrature, *arrays, **dict(options)))(params, *arrays)


def attempt(kernel: Kernel, model: Model, params: Mapping[str, Any] | None, *arrays: Any, **options: Any) -> tuple[Any, Array]:
    """The result and its status. Outside a transformation, a mesh that runs out of panels is given more."""
    model, values = complete(model, params)
    require_autonomous(model)
    result, status = _compiled(kernel, model.steady, Quadrature(), tuple(options.items()), values, *arrays)
    if not is_traced(status) and status == Status.INACCURATE:
        return _compiled(kernel, model.steady, GENEROUS, tuple(options.items()), values, *arrays)
    return result, status


def run(kernel: Kernel, model: Model, params: Mapping[str, Any] | None, *arrays: Any, **options: Any) -> Any:
    result, status = attempt(kernel, model, params, *arrays, **options)
    require_success(status, *complete(model, params))
    return result
