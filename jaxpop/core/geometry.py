"""Where a stage's breaks lie, as traced functions of the parameters."""

import ast
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.numerics.precision import by_precision

# The share of a parameter by which it is moved off a tie, in float64 and in float32: in a steady state, and in a run.
_NUDGE, _NUDGE_IN_A_RUN = (1e-12, 1e-5), (1e-11, 3e-5)
_LEAST_SCALE = 1e-7  # of a parameter at 0, where the tied edges are at 0 too


def positions(breaks: Sequence[Rate], params: Params) -> Array:
    """The values of some breaks, in no particular order."""
    fixed = [at.tree.value for at in breaks if isinstance(at.tree, ast.Constant)]
    moving = [at(params)[None] for at in breaks if not isinstance(at.tree, ast.Constant)]
    return jnp.concatenate([np.array(fixed, float), *moving])


def inner_edges(breaks: Sequence[Rate], params: Params, start: Array, end: Array) -> Array:
    """Breaks in rising order, pushed into a range. One that is nowhere goes to the start."""
    at = positions(breaks, params)
    at = jnp.where(at > start, jnp.where(at < end, at, jnp.where(jnp.isinf(end), start, end)), start)
    return at if at.size < 2 else jnp.sort(at)


def edges(model: Model, stage: str, params: Params) -> Array:
    """The start of a stage, its breaks and its end."""
    start, end = model.stages[stage].start(params), model.stages[stage].end(params)
    return jnp.concatenate([start[None], inner_edges(model.breaks[stage], params, start, end), end[None]])


def geometry_parameters(model: Model) -> list[str]:
    """The parameters that move a break or an end."""
    rates = [at for name, stage in model.stages.items() for at in (stage.start, stage.end, *model.breaks[name])]
    used = model.reads(*rates)
    return [name for name in model.params if name in used]


def ties(model: Model, params: Params, names: Sequence[str]) -> Array:
    """Whether an edge that the named parameters move lies exactly on another."""
    tied = jnp.array(False)
    for name, stage in model.stages.items():
        every = [stage.start, stage.end, *model.breaks[name]]
        at = positions(every, params)
        for moving in (edge(params) for edge in every if set(edge.names) & set(names)):
            tied |= jnp.isfinite(moving) & (jnp.sum(at == moving) > 1)
    return tied


def _largest_tied(model: Model, params: Params) -> Array:
    largest = []
    for name, stage in model.stages.items():
        at = positions([stage.start, stage.end, *model.breaks[name]], params)
        largest.append(jnp.where(((at == at[:, None]).sum(0) > 1) & jnp.isfinite(at), abs(at), 0).max())
    return jnp.stack(largest).max()


def untie(model: Model, params: Params) -> Params:
    """Part coinciding breaks by a few roundings.

    Where two jumps coincide a result has only one-sided derivatives. A segment of no width would give neither.
    """
    names = geometry_parameters(model)
    if not names:
        return params
    fixed = jax.lax.stop_gradient(params)
    nudge = jnp.where(ties(model, fixed, names), by_precision(*_NUDGE), 0.0)
    # A parameter at 0 has no scale of its own. In float32 the nudge would show unless it follows the tied edges.
    at_zero = 1.0 if by_precision(True, False) else jnp.maximum(_largest_tied(model, fixed), _LEAST_SCALE)
    sizes = {n: jnp.where(jnp.isfinite(fixed[n]) & (fixed[n] != 0), abs(fixed[n]), at_zero) for n in names}
    return params | {name: params[name] + (1 + index) * nudge * sizes[name] for index, name in enumerate(names)}


def untie_lanes(model: Model, params: Params) -> Params:
    """The same for a run's parameters, each of shape (1,) or (lane,). Only a derivative moves them."""

    @jax.custom_jvp
    def parted(own: Params) -> Params:
        return own

    @partial(parted.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Params], tangents: tuple[Params]) -> tuple[Params, Params]:
        own, moving = dict(primals[0]), [name for name in names if not isinstance(tangents[0][name], SymbolicZero)]
        fixed = dict(zip(own, jnp.broadcast_arrays(*jax.lax.stop_gradient(list(own.values()))), strict=True))
        for index, name in enumerate(moving, 1):
            tied = jax.vmap(lambda each: ties(model, each, [name]))(fixed)  # noqa: B023
            tied = tied.any(keepdims=True) if own[name].size == 1 else tied
            value = jax.lax.stop_gradient(own[name])
            size = jnp.where(jnp.isfinite(value) & (value != 0), abs(value), 1)
            own[name] += jnp.where(tied, by_precision(*_NUDGE_IN_A_RUN), 0.0) * index * size
        return own, tangents[0]

    names = geometry_parameters(model)
    return params | parted({name: params[name] for name in names}) if names else params
