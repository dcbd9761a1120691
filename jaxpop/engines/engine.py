"""What the two engines share."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree, Shaped

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.errors import InputError
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.precision import epsilon

Tree = TypeVar("Tree")
_OVERSTEP = 1e-4  # the share of a step that the others may take up, so that rounding adds no step


class State(NamedTuple):
    """A population at one time."""

    time: Array
    stages: dict[str, PyTree[Array]]  # as the engine holds them
    environment: dict[str, Array]
    integrals: dict[str, Array]  # those that the next step starts from, if the engine keeps any
    steps: Array
    status: Array
    # The search for jumps and pulses in time, which the time loop keeps and engines never see.
    ahead: PyTree[Array] = None


class Engine(NamedTuple):
    """Pure functions over a State. `advance(state, stop, longest)` takes one step, of a length it chooses."""

    init: Callable[[], State]
    advance: Callable[[State, Array, Array], State]
    observe: Callable[[State], Scope]
    density: Callable[[State, str, Array], Array]  # of one stage, at given positions
    refresh: Callable[[State], State] = lambda state: state  # after the parameters or the state were changed by hand


def require_initial(model: Model) -> None:
    if any(stage.initial is None for stage in model.stages.values()):
        raise InputError("initial: a simulation needs an initial density for each stage. Add an [initial] table.")


def initial_density(model: Model, params: Params, stage: str, x: Array) -> Array:
    density = model.stages[stage].initial
    assert density is not None
    return density(Scope(model, params | {"t": 0.0}).at(stage, x)) + jnp.zeros_like(x)


def margin(x: Array, length: Array | float) -> Array:
    """A distance that surely takes a position to one side of a break, and changes nothing else."""
    return jax.lax.stop_gradient(32 * epsilon() * (abs(x) + length))


def environment_speed(model: Model, given: Params, environment: Params) -> Array | float:
    """About the largest eigenvalue of the environment's own dynamics."""
    if not environment:
        return 0.0

    def changes(moved: Params) -> Params:
        scope = Scope(model, given | moved)
        return {name: change(scope) for name, change in model.environment.items()}

    slopes = {
        by: jax.jvp(changes, (environment,), ({n: jnp.full_like(v, n == by) for n, v in environment.items()},))[1]
        for by in environment
    }
    return jnp.sqrt(sum(abs(slopes[one][other] * slopes[other][one]) for one in slopes for other in slopes))


def step_length(remaining: Array, pace: Array, longest: Array) -> tuple[Array, Array]:
    """An even share of the remaining time, and whether it is all of it. `pace` is the least steps per unit time."""
    count = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(remaining * jnp.maximum(pace, 1 / longest)) - _OVERSTEP), 1)
    return remaining / count, count == 1


def over_lanes(function: Callable[..., Tree], *arguments: PyTree[Shaped[Either, "... _lane"]]) -> Tree:
    """Map a function of one run over the last axis of every array. An axis of length 1 is shared by all lanes."""
    axes = jax.tree.map(lambda leaf: None if leaf.shape[-1] == 1 else -1, arguments)
    arguments = jax.tree.map(lambda leaf: leaf[..., 0] if leaf.shape[-1] == 1 else leaf, arguments)
    if not jax.tree.leaves(axes):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], function(*arguments))
    return jax.vmap(function, in_axes=axes, out_axes=-1)(*arguments)
