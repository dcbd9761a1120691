"""R0 and the growth rate of a seasonal model, each checked against a mesh with half as many spans."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic import calendar
from jaxpop.analysis.periodic.calendar import Calendar, Edges, Mesh, Room
from jaxpop.analysis.periodic.rare import MOST_PERIODS, World, echoes
from jaxpop.analysis.periodic.renewal import Radius, counted_integrals, spectral_radius
from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import admissible
from jaxpop.numerics.compiling import compiled
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root
from jaxpop.status import Status, first_failure

_MOST_ECHOES = 24  # that get an edge without needing one. Each costs a span, and where there are many each is faint
_SPARE_SPANS = (2, 8, 24, 64)  # on each level of refinement, beside one for each wanted edge
LEVELS = len(_SPARE_SPANS)
Scalar = Float[Array, ""]


def accepted_difference() -> float:
    """Between the logarithms of the spectral radius on the two meshes. The finer one is kept."""
    return by_precision(1e-6, 1e-3)


def _tolerances() -> tuple[float, float]:
    """Of the steps along a life, on the coarse and on the fine mesh."""
    return by_precision((1e-4, 2e-5), (3e-3, 1e-3))


class Plan(NamedTuple):
    """The sizes of the arrays."""

    model: Model
    room: Room
    spans: int
    most_periods: int = MOST_PERIODS
    accepted: float = 0.0  # the difference between the meshes, if not the usual one


class Solution(NamedTuple):
    root: Scalar  # the growth rate, or the logarithm of R0
    generation: Scalar  # the mean age of the parents of a newborn, weighted by its reproductive value
    status: Int[Array, ""]


def _untied(model: Model, params: Params) -> Params:
    """Thresholds whose echoes coincide are parted, so that each has a sliver of cohorts to carry its derivative."""
    if not (counted_integrals(model) and calendar.selective_formula(model)):
        return params
    names, nudge = geometry.geometry_parameters(model), by_precision(1e-9, 0)
    return params | {name: params[name] * (1 + (1 + index) * nudge) for index, name in enumerate(names)}


def _edges(plan: Plan, params: Params) -> tuple[Calendar, Edges]:
    model = plan.model
    days = calendar.calendar(model, params, plan.room)
    plain = calendar.wanted_edges(model, days, None)
    if not counted_integrals(model):
        return days, plain
    return days, calendar.wanted_edges(
        model, days, echoes(model, params, days, calendar.mesh_of(days, plain, plan.spans)[0].halved())
    )


def _mesh(plan: Plan, params: Params) -> tuple[Calendar, Mesh, Bool[Array, ""]]:
    days, wanted = _edges(plan, params)
    return days, *calendar.mesh_of(days, wanted, plan.spans)


def _edge_counts(plan: Plan, params: Params) -> tuple[Array, Array]:
    wanted = _edges(plan, _untied(plan.model, params))[1]
    used = ~jnp.isnan(wanted.times)
    return (used & wanted.required).sum(), (used & ~wanted.required).sum()


def plan_for(model: Model, params: Params, level: int) -> Plan:
    """From Python."""
    room, edges = _sizes(model, tuple((name, float(value)) for name, value in params.items()), jnp.result_type(float))
    return Plan(model, room, edges * (1 + (level > 1)) + _SPARE_SPANS[level])


@lru_cache(maxsize=64)
def _sizes(model: Model, values: tuple[tuple[str, float], ...], dtype: np.dtype) -> tuple[Room, int]:
    params = {name: np.asarray(value, dtype) for name, value in values}
    room = calendar.room_for(model, params)
    rough = Plan(model, room, len(calendar.occasions(model)) + room.pieces + 4)
    required, optional = map(int, compiled(_edge_counts)(rough, params))
    return room, required + min(optional, _MOST_ECHOES)


class _Search(NamedTuple):
    tried: Scalar
    radius: Radius  # at the discount last tried
    estimate: Scalar
    low: Scalar
    high: Scalar
    done: Bool[Array, ""]
    trials: Int[Array, ""]


def _search(world: World, is_rate: Bool[Array, ""], most_periods: int) -> _Search:
    """Halley's method for the discount at which the radius is 1, kept inside a bracket. It starts from 0."""

    def step(last: _Search) -> _Search:
        discount = last.estimate
        radius = spectral_radius(world, discount, _tolerances()[0], most_periods)
        excess = jnp.log(radius.value)
        # A failure counts as too small a discount: the sums then fade too slowly, or overflow.
        too_large = (excess <= 0) & ~radius.failed
        low, high = jnp.where(too_large, last.low, discount), jnp.where(too_large, discount, last.high)
        newton = excess / radius.generation
        curvature = (last.radius.generation - radius.generation) / (discount - last.tried)
        bend = newton * curvature / (2 * radius.generation)
        has_bend = (last.trials > 0) & (abs(bend) < 0.5)
        halley = discount + newton / jnp.where(has_bend, 1 - bend, 1)
        closed = jnp.isfinite(low) & jnp.isfinite(high)
        trusted = (halley >= low) & (halley <= high) & ~radius.failed & ((abs(excess) < 2) | ~closed)
        leap = jnp.where(too_large, -1, 1) * jnp.maximum(abs(discount), 1 / world.days.period)
        estimate = jnp.where(trusted, halley, jnp.where(closed, (low + high) / 2, discount + leap))
        # So near the root, the step that has just been made leaves an error far below the accepted difference.
        met = trusted & (abs(excess) < jnp.where(has_bend & (abs(bend) < 1e-3), 4e-3, by_precision(3e-4, 1e-3)))
        undefined = (last.trials == 0) & (~jnp.isfinite(excess) | radius.failed | radius.invalid)
        estimate = jnp.where(is_rate & ~undefined, estimate, 0)
        return _Search(discount, radius, estimate, low, high, met | undefined | ~is_rate, last.trials + 1)

    zero, no = jnp.zeros(()), jnp.array(False)
    first = _Search(zero, Radius(zero, zero, no, no, no), zero, zero - jnp.inf, zero + jnp.inf, no, jnp.array(0))
    return jax.lax.while_loop(lambda last: ~last.done & (last.trials < 60), step, first)


def solve(plan: Plan, params: Params, is_rate: Bool[Array, ""]) -> Solution:
    """Without derivatives. The growth rate is NaN if R0 is 0 or infinite."""
    model, given = plan.model, jax.lax.stop_gradient(params)
    params = _untied(model, given)
    days, mesh, fits = _mesh(plan, params)
    allowed = admissible(model, given)
    days = days._replace(period=jnp.where(allowed, days.period, jnp.nan))
    mesh = mesh._replace(edges=jnp.where(allowed, mesh.edges, jnp.nan))  # which fails at once
    search = _search(World(model, params, days, mesh), is_rate, plan.most_periods)
    discount, coarse, done = search.estimate, search.radius, search.done
    exists = (coarse.value > 0) & jnp.isfinite(coarse.value)
    fine = spectral_radius(World(model, params, days, mesh.halved()), discount, _tolerances()[1], plan.most_periods)
    excess = jnp.log(fine.value)
    difference = jnp.where(
        is_rate & exists, excess, jnp.where(fine.value == coarse.value, 0, excess - jnp.log(coarse.value))
    )
    status = first_failure(
        (~allowed, Status.INVALID_PARAMETERS),
        (coarse.invalid | fine.invalid, Status.INVALID_EVENT),
        (jnp.isnan(fine.value), Status.NOT_FINITE),
        (
            ~(abs(difference) <= (plan.accepted or accepted_difference())) | ~done | ~fits | fine.failed,
            Status.INACCURATE,
        ),
    )
    root = jnp.where(is_rate, jnp.where(exists, discount + excess / fine.generation, jnp.nan), excess)
    return Solution(jnp.where(status == 0, root, jnp.nan), fine.generation, status)


def mismatch(plan: Plan, root: Scalar, params: Params, is_rate: Bool[Array, ""]) -> Scalar:
    """Zero at the root of a Solution, and differentiable."""
    params = _untied(plan.model, params)
    days, mesh, _ = _mesh(plan, params)
    exists = jnp.isfinite(root)
    mesh = mesh._replace(edges=jnp.where(exists, mesh.edges, jnp.nan))
    world = World(plan.model, params, days, mesh.halved())
    radius = spectral_radius(world, jnp.where(is_rate, root, 0), _tolerances()[1], plan.most_periods)
    return jnp.log(radius.value) - jnp.where(is_rate, 0, root)


def differentiable(plan: Plan, params: Params, is_rate: Bool[Array, ""]) -> Solution:
    found = solve(plan, params, is_rate)
    root = implicit_root(lambda root, *rest: mismatch(plan, root[0], *rest)[None], found.root[None], params, is_rate)
    return found._replace(root=root[0])


def slopes(
    static: tuple[Plan, tuple[str, ...]], params: Params, root: Scalar, is_rate: Bool[Array, ""]
) -> Float[Array, " name"]:
    """The derivatives of R0 or of the growth rate by the named parameters, in one pass."""
    plan, names = static

    def moved(values: Array) -> Scalar:
        return mismatch(plan, values[0], params | dict(zip(names, values[1:], strict=True)), is_rate)

    by_root, *by_names = jax.jacfwd(moved)(jnp.array([root, *(params[name] for name in names)]))
    return -jnp.array(by_names) / by_root * jnp.where(is_rate, 1, jnp.exp(root)) + 0 * root


def generation_time(log_offspring: Scalar, rate: Solution) -> Scalar:
    """At R0 = 1 the quotient log(R0) / growth rate is 0/0, and its limit serves."""
    near_one = abs(log_offspring) < by_precision(1e-6, 1e-2)
    return jnp.where(near_one, rate.generation, log_offspring / jnp.where(near_one, 1, rate.root))
