"""The few numbers that fix a steady state, in coordinates that are the same at every scale."""

import math
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.numerics.flow import AnyArray
from jaxpop.numerics.linear import solve
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root, value_and_jacobian


def absent() -> float:
    """The logarithm that stands for none at all. It is finite, so that rates per head still exist."""
    return by_precision(-138.0, -50.0)


def fed_from_outside(mismatch: AnyArray) -> AnyArray:
    """Whether what is absent grows without bound per head: it arrives from outside, or its R0 is infinite."""
    return mismatch > by_precision(60.0, 25.0)


def search_range() -> tuple[float, float]:
    """The logarithms between which equilibria are looked for."""
    return by_precision((math.log(1e-20), math.log(1e24)), (math.log(1e-11), math.log(1e15)))


@dataclass(frozen=True)
class Unknowns:
    """Birth fluxes, then environment variables, then the integrals that growth or mortality feels.

    The first `optional` are absent for good once zero, and are held as logarithms. The rest may take either sign,
    and are held as asinh(value / scale).
    """

    names: tuple[str, ...]
    optional: int
    species: int
    environment_scales: tuple[float, ...]

    @property
    def environment(self) -> slice:
        return slice(self.species, self.optional + len(self.environment_scales))

    @property
    def is_optional(self) -> np.ndarray:
        return np.arange(len(self.names)) < self.optional

    @property
    def is_integral(self) -> np.ndarray:
        return np.arange(len(self.names)) >= self.environment.stop

    @property
    def scales(self) -> np.ndarray:
        integrals = [by_precision(1e-40, 1e-16)] * int(self.is_integral.sum())
        return np.array([*[1.0] * self.optional, *self.environment_scales, *integrals])

    @property
    def metric(self) -> np.ndarray:
        """Weights for distances. Integrals follow the rest, and fall off a cliff where crowding is hopeless."""
        return np.where(self.is_integral, 0.25, 1.0)

    @property
    def vacant(self) -> np.ndarray:
        """The state in which everything is absent or zero."""
        return np.where(self.is_optional, absent(), 0.0)

    def values(self, state: AnyArray) -> AnyArray:
        rising, falling = jnp.exp(state), jnp.exp(-state)
        return jnp.where(self.is_optional, rising, (rising - falling) * (self.scales / 2))

    def missing(self, state: AnyArray) -> AnyArray:
        return self.is_optional & (state < absent() + 1)


@lru_cache(maxsize=64)
def unknowns(model: Model) -> Unknowns:
    with jax.core.eval_context():
        vanishing = [name for name in model.environment if _stays_zero(model, name)]
        others = [name for name in model.environment if name not in vanishing]
        scales = tuple(1e-3 * (abs(float(model.initial[name](model.params))) or 1.0) for name in others)
    names = (*model.births, *vanishing, *others, *model.feedback)
    return Unknowns(names, len(model.births) + len(vanishing), len(model.births), scales)


def _stays_zero(model: Model, name: str) -> bool:
    # Parameters are moved off their values, so that a supply that merely happens to be zero does not count.
    generic = {key: 1.01 * value + 0.013 * (value == 0) for key, value in model.params.items()}
    others = [*model.integrals, *model.births, *model.environment]
    given = generic | {other: 0.7 + 0.1 * index for index, other in enumerate(others)} | {name: 0.0, "t": 0.0}
    return bool(model.environment[name](Scope(model, given)) == 0)


def vacant_state(model: Model, params: Params, bare: bool = False) -> AnyArray:
    """Where the environment settles from its initial values with no population; NaN if nowhere.

    With `bare`, every variable that can be absent is.
    """
    layout = unknowns(model)
    inner = layout.environment
    vacant = jnp.asarray(layout.vacant)
    if not model.environment:
        return vacant
    logarithmic = layout.is_optional[inner]

    def change(part: AnyArray, params: Params) -> AnyArray:
        """Of the coordinates: the logarithm where there is one, otherwise the value."""
        values = dict(zip(layout.names[inner], jnp.where(logarithmic, jnp.exp(part * logarithmic), part), strict=True))
        scope = Scope(model, params | dict.fromkeys([*model.integrals, *model.births], 0.0) | values)
        changes = jnp.stack([model.environment[name](scope) for name in values])
        return changes / jnp.where(logarithmic, jnp.stack(list(values.values())), 1)

    fixed = jax.lax.stop_gradient(params)

    def relax(state: tuple, _: None) -> tuple[tuple, AnyArray]:
        # Implicit Euler steps that lengthen into Newton's method find the state that the dynamics lead to.
        part, boldness = state
        rates, jacobian = value_and_jacobian(lambda part: change(part, fixed), part)
        gone = logarithmic & (part <= absent())
        rates, jacobian = jnp.where(gone, 0, rates), jnp.where(gone[:, None] | gone, 0, jacobian)
        speed = abs(jnp.diag(jacobian)).max() + abs(rates * logarithmic).max() + 1e-30
        step = solve(jnp.eye(part.size) * speed / boldness - jacobian, rates)
        moved = jnp.where(logarithmic, jnp.maximum(part + jnp.clip(step, -1, 1), absent()), part + step)
        return (moved, jnp.minimum(boldness * 1.1, 1e12)), abs(moved - part) / jnp.where(
            logarithmic, 1, abs(moved) + layout.scales[inner]
        )

    start = jnp.stack([model.initial[name](fixed) for name in layout.names[inner]])
    start = jnp.where(logarithmic, absent() if bare else jnp.log(jnp.maximum(start, math.exp(absent()))), start)
    (part, _), steps = jax.lax.scan(relax, (start, 0.05), length=400)
    part = jnp.where(steps[-1].max() < by_precision(1e-10, 1e-4), part, jnp.nan)

    def residual(part: AnyArray, params: Params, found: AnyArray) -> AnyArray:
        return jnp.where(logarithmic & (found <= absent()), part - found, change(part, params) - 1e-30 * (part - found))

    part = implicit_root(residual, part, params, part)
    return vacant.at[inner].set(jnp.where(logarithmic, part, jnp.arcsinh(part / layout.scales[inner])))


def environment_of(model: Model, state: AnyArray) -> dict[str, AnyArray]:
    """The environment variables of a state, with the absent ones exactly zero."""
    layout = unknowns(model)
    values = jnp.where(layout.missing(state), 0, layout.values(state))
    return dict(zip(layout.names[layout.environment], values[layout.environment], strict=True))
