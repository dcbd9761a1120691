"""Front tracking: jumps in the density, followed along their characteristics.

Births seldom match the initial density, so a jump travels up the range. Its position and height obey

    dx/dt = growth(x),    d height/dt = −(mortality(x) + ∂growth/∂x) height.

A polynomial holds the right moments of a jump but lets it leak through an element's edge too early. Knowing where
the jump is and how high, the engine takes that leak out of the flux. This raises the order of the totals from two
to three, and makes it regular. The leak is only a correction, so the midpoint rule moves a front well enough.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.engines.elements import RULE, Elements, PerLane
from jaxpop.engines.engine import initial_density, margin, over_lanes
from jaxpop.engines.tuning import Tuning

PerFront = Float[Array, "front lane"]

_MOST = 6  # a density with more jumps than this is a histogram, whose jumps are small
_LEAST_SCALE = 1e-3  # of a position, so that a jump at 0 is read on two distinct sides
_NEARBY = 1e-9  # a density that differs much this far inside the start is singular there
_GONE = 2**30  # the element of a front that is not tracked
_UNTRACKED_CURVE = 0.9  # an element with this curve reaches infinity, or nearly. No front leaves it
_LOW, _HIGH, _CEILING = "lowest x", "highest x", "highest rate"  # no parameter can have these names
# The value at ξ = 1 of the projection of a unit step down at ξ, as a polynomial in 2 ξ − 1.
_LEAK = legendre.leg2poly(legendre.legint(np.arange(RULE.nodes.size) + 0.5, lbnd=-1))[::-1]


class Fronts(NamedTuple):
    x: PerFront
    height: PerFront  # the density behind minus the density ahead
    element: Int[Array, "front lane"]


class Motion(NamedTuple):
    """The rates at each front, and the element that holds it. They are 0 for a front that is not tracked."""

    growth: PerFront
    mortality: PerFront
    spreading: PerFront  # ∂growth/∂x
    element: Elements  # `live` says whether the front is tracked
    edge: PerFront  # just short of the element's end


class Course(NamedTuple):
    """Where the fronts are heading at the start of a step."""

    fronts: Fronts
    motion: Motion
    arrival: PerFront  # the time until each reaches the end of its element

    @property
    def has_edges_ahead(self) -> Bool[Array, "front lane"]:
        """Whether each is a real jump, and has yet to reach the tail of an infinite range."""
        return self.motion.element.live & (self.motion.element.curve == 0) & (self.fronts.height != 0)


MotionAt = Callable[[PerFront, Int[Array, "front lane"]], Motion]  # of positions, and the elements to read them in


def _clipped(value: PerFront, low: PerFront, high: PerFront) -> PerFront:
    """As `jnp.clip`, whose derivative takes several kernels to share out ties."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def element_table(elements: Elements) -> Float[Array, "field element lane"]:
    """What fronts need of each element, in one array so that a step looks it up once."""
    tracked = elements.live & (elements.curve < _UNTRACKED_CURVE)
    elements = elements._replace(curve=jnp.where(tracked, elements.curve, 0), live=tracked)
    right, _ = elements.locate(1.0)
    gap = margin(right, elements.size)
    return jnp.stack(jnp.broadcast_arrays(*elements, elements.left + gap, right - gap))


def launch(model: Model, stage: str, params: Params, elements: Elements, entering: PerLane) -> Fronts:
    """The front at the start of the range, where the density `entering` meets the initial one, and those inside it."""
    own = model.stages[stage]
    breaks = model.initial_breaks[stage] if len(model.initial_breaks[stage]) <= _MOST else ()
    is_first = np.arange(len(breaks) + 1) == 0

    def jumps(params: Params) -> tuple[Array, Array, Array]:
        start = own.start(params)
        at = jnp.append(start, geometry.positions(breaks, params))
        inside = is_first | ((at > start) & (at < own.end(params)))
        x = jnp.where(inside, at, start)
        gap = margin(x, _LEAST_SCALE)
        sides = jnp.stack([jnp.where(x > start, x - gap, x + gap), x + gap, x + _NEARBY])
        return x, inside, initial_density(model, params, stage, sides)

    used = model.reads(own.start, own.end, *filter(None, [own.initial]))
    x, inside, (behind, ahead, nearby) = over_lanes(jumps, {name: params[name] for name in params if name in used})
    height = jnp.where(is_first[:, None], entering, behind) - ahead
    # A density that is singular at the start, such as 1 / sqrt(s), is left to the polynomials.
    singular = is_first[:, None] & ~(abs(height) <= 2 * (abs(nearby) + abs(entering)))
    tracked = inside & jnp.isfinite(height) & ~singular
    element = jnp.where(tracked, elements.index_of(x + margin(x, _LEAST_SCALE)), _GONE)
    return Fronts(jnp.broadcast_to(x, height.shape), jnp.where(tracked, height, 0), element)


def motion(
    scope: Scope,
    stage: str,
    table: Float[Array, "field element lane"],
    ceiling: PerLane,
    tuning: Tuning,
    x: PerFront,
    index: Int[Array, "front lane"],
) -> Motion:
    """Rates that could thin a front within a step are held under the ceiling. A hierarchy is its element's mean."""
    left, size, curve, live, low, high = tuning.keep_backwards(jnp.take_along_axis(table, index[None], 1, mode="clip"))
    element = Elements(left, size, curve, (live > 0) & (index < table.shape[1]))
    model, own = scope.model, scope.model.stages[stage]
    felt = model.felt_hierarchies(stage)
    shared = model.reads(own.growth, own.mortality) - model.local_names - model.rates.keys()
    inputs = {name: scope[name] for name in sorted(shared)} | {own.variable: x}
    for name in felt:
        means = tuning.node_sum(RULE.weights, scope.stage(stage)[name])
        inputs[name] = jnp.take_along_axis(means, index, 0, mode="clip")

    def rates(inputs: dict[str, Array]) -> list[PerFront]:
        here = partial(Scope(model, inputs, plain=True).at, stage, hierarchies={name: inputs[name] for name in felt})
        x = _clipped(inputs[own.variable], inputs[_LOW], inputs[_HIGH])
        growth, spreading = jax.jvp(lambda x: own.growth(here(x)), (x,), (jnp.ones_like(x),))
        thinning = (_clipped(rate, -inputs[_CEILING], inputs[_CEILING]) for rate in (own.mortality(here(x)), spreading))
        return [jnp.broadcast_to(rate, x.shape) for rate in (growth, *thinning)]

    inputs |= {_LOW: low, _HIGH: high, _CEILING: ceiling}
    growth, mortality, spreading = tuning.rates_at_fronts(rates, inputs, element.live)
    return Motion(growth, mortality, spreading, element, high)


def course(fronts: Fronts, motion_at: MotionAt) -> Course:
    now = motion_at(fronts.x, fronts.element)
    tracked, distance = now.element.live, jnp.where(now.edge > fronts.x, now.edge - fronts.x, 0)
    return Course(fronts, now, jnp.where(tracked, distance / jnp.where(tracked, now.growth, 1), jnp.inf))


def leaks(
    course: Course, dt: PerLane, shares: Float[np.ndarray, " time"], tuning: Tuning
) -> Float[Array, "time front lane"]:
    """The false flux out of each front's element, at some shares of a step."""
    fronts, now, _ = course

    def leak(given: dict[str, Array]) -> Float[Array, "time front lane"]:
        element = Elements(*(given[name] for name in Elements._fields))
        elapsed = shares[:, None, None] * given["dt"]
        xi = jnp.where(element.live, element.coordinate(given["x"] + elapsed * given["growth"]), 0)
        flux = given["height"] * given["growth"] * jnp.exp(-elapsed * given["mortality"])
        return flux * jnp.polyval(_LEAK, 2 * xi - 1, unroll=_LEAK.size)

    given = {"dt": dt, "x": fronts.x, "height": fronts.height, "growth": now.growth, "mortality": now.mortality}
    false_flux = tuning.at_fronts(leak, given | now.element._asdict())
    return tuning.keep_stage(false_flux, false_flux)  # or it would be computed again for every element


def by_element(values: PerFront, index: Int[Array, "front lane"], count: int) -> Float[Array, "element lane"]:
    """The sum over the fronts in each element."""
    elements = np.arange(count)[:, None]
    return sum(jnp.where(elements == own, value, 0) for own, value in zip(index, values, strict=True))  # type: ignore[return-value]


def moved(
    fronts: Fronts,
    halfway: MotionAt,
    midpoints: PerFront,
    dt: PerLane,
    crosses: Bool[Array, "front lane"],
    growth_jumps: bool,
) -> Fronts:
    """The fronts after a step. Where growth jumps it is a front's flux that carries over, not its height."""
    mean = halfway(midpoints, fronts.element)
    x, element = fronts.x + dt * mean.growth, fronts.element + crosses
    height = fronts.height * jnp.exp(-dt * (mean.mortality + mean.spreading))
    if growth_jumps:
        old, new = halfway(x, fronts.element), halfway(x, element)
        height *= old.growth / jnp.where(new.element.live, new.growth, 1)
    return Fronts(x, height, element)
