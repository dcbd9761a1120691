"""Jumps in the density, followed along their characteristics.

Births seldom match the initial density, so a jump travels up the range. A polynomial holds the right moments of a
jump but lets it leak through an element's edge too early. Knowing where the jump is and how high, the engine
takes that leak out of the flux. This raises the order of the totals from two to three, and makes it regular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.engines.elements import RULE, Elements
from jaxpop.engines.engine import initial_density, margin, over_lanes
from jaxpop.numerics.flow import AnyArray
from jaxpop.numerics.tracing import stored

_MOST = 6  # a density with more jumps than this is a histogram, whose jumps are small
_GONE = 2**30
# The value at ξ = 1 of the projection of a unit step down at ξ, as a polynomial in 2 ξ − 1.
_LEAK = legendre.leg2poly(legendre.legint(np.arange(RULE.nodes.size) + 0.5, lbnd=-1))[::-1]


class Fronts(NamedTuple):
    """Arrays over (front, lane)."""

    x: Array
    height: Array  # the density behind minus the density ahead


class Whereabouts(NamedTuple):
    """Each front's element, which holds for a whole step."""

    index: AnyArray
    element: Elements
    active: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, elements: Elements, index: Array) -> "Whereabouts":
        element = elements.take(index)
        active = element.live & (index < len(elements.left)) & (element.curve < 0.9)
        element = element._replace(curve=jnp.where(active, element.curve, 0))
        right, _ = element.locate(1.0)
        gap = margin(right, element.size)
        return cls(index, element, active, element.left + gap, right - gap)


def launch(model: Model, stage: str, params: Params, elements: Elements, entering: Array) -> tuple[Fronts, Array]:
    """The front at the start of the range, where the density `entering` meets the initial one, and those inside it."""
    breaks = model.initial_breaks[stage] if len(model.initial_breaks[stage]) <= _MOST else ()

    def jumps(params: Params) -> tuple[Array, Array, Array]:
        start, end = model.stages[stage].start(params), model.stages[stage].end(params)
        at = geometry.positions(breaks, params)
        inside = jnp.append(True, (at > start) & (at < end))
        x = jnp.where(inside, jnp.append(start, at), start)
        gap = margin(x, 1e-3)
        behind = initial_density(model, params, stage, jnp.where(x > start, x - gap, x + gap)).at[0].set(0)
        return x, behind - initial_density(model, params, stage, x + gap), inside

    used = model.reads(model.stages[stage].start, model.stages[stage].end, *filter(None, [model.stages[stage].initial]))
    x, height, inside = over_lanes(jumps, {name: value for name, value in params.items() if name in used})
    height = height + (jnp.arange(len(x)) == 0)[:, None] * entering
    # A density that is singular at its jump, such as 1 / sqrt(s), is left to the polynomials.
    nearby = abs(over_lanes(lambda p: initial_density(model, p, stage, jumps(p)[0] + 1e-9), params)) + abs(entering)
    inside &= jnp.isfinite(height) & ((jnp.arange(len(x)) > 0)[:, None] | (abs(height) <= 2 * nearby))
    index = jnp.where(inside, elements.index_of(x + margin(x, 1e-3)), _GONE)
    return Fronts(x + 0 * entering, jnp.where(inside, height, 0)), index + jnp.zeros(height.shape, int)


def _felt(scope: Scope, stage: str, index: Array) -> dict[str, Array]:
    """The hierarchies in each front's element."""
    means = {h: jnp.tensordot(RULE.weights, scope.stage(stage)[h], 1) for h in scope.model.felt_hierarchies(stage)}
    return {name: jnp.take_along_axis(mean, index, 0, mode="clip") for name, mean in means.items()}


def speed(scope: Scope, stage: str, fronts: Fronts, at: Whereabouts) -> Array:
    x = jnp.clip(fronts.x, at.low, at.high)
    return scope.model.stages[stage].growth(scope.at(stage, x, _felt(scope, stage, at.index))) + 0 * x


def motion(scope: Scope, stage: str, fronts: Fronts, at: Whereabouts, ceiling: Array) -> tuple[Fronts, Array]:
    """The fronts' rates of change, and the flux that each element leaks. Mortality is held under the ceiling."""
    rates, felt = scope.model.stages[stage], _felt(scope, stage, at.index)
    x = jnp.clip(fronts.x, at.low, at.high)
    growth, spreading = jax.jvp(lambda x: rates.growth(scope.at(stage, x, felt)) + 0 * x, (x,), (jnp.ones_like(x),))
    thinning = jnp.clip(rates.mortality(scope.at(stage, x, felt)) + spreading, -ceiling, ceiling)
    leak = jnp.where(
        at.active, fronts.height * growth * jnp.polyval(_LEAK, 2 * at.element.coordinate(fronts.x) - 1, unroll=8), 0
    )
    leak = stored(leak)
    elements = jnp.arange(scope.samples[stage].x.shape[1])[:, None]
    leaks = sum(jnp.where(elements == index, own, 0) for index, own in zip(at.index, leak, strict=True))
    return Fronts(jnp.where(at.active, growth, 0), jnp.where(at.active, -thinning * fronts.height, 0)), leaks  # type: ignore[return-value]
