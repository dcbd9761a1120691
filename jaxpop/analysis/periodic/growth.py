"""R0 and the growth rate of a seasonal model on one mesh, and the test that two meshes agree.

R0 is the spectral radius of the operator K(0) of `renewal`, and the growth rate is the discount λ at which that of
K(λ) is 1.

The first mesh has an edge wherever births or a newborn's prospects jump. The next level has more nodes in each
span, which gains most where all is smooth, and later ones divide the spans. Each starts from the last one's root.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic import calendar
from jaxpop.analysis.periodic.calendar import Calendar, Edges, Mesh, Room
from jaxpop.analysis.periodic.rare import MOST_PERIODS, World, echoes
from jaxpop.analysis.periodic.renewal import Radius, spectral_radius
from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.offspring import counted_integrals
from jaxpop.core.validity import admissible
from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.compiling import compiled
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root
from jaxpop.status import Status, first_failure

_MOST_ECHOES = 24  # that get an edge without needing one. Each costs a span, and where there are many each is faint
_SPAN_BLOCK = 4  # arrays hold a multiple of so many spans, whose cohorts then fill whole vector registers
_MOST_TRIALS = 60  # of a discount
_WILD = 2  # a logarithm of the spectral radius from which bisection does better than a step
_PROBE_SPARE = 4  # spans, of the mesh on which the edges are counted
# In float64 and float32.
_UNTIE = (1e-9, 0)  # the relative shift that parts one threshold from the next
_NEAR_REPLACEMENT = (1e-6, 1e-2)  # a logarithm of R0 too small to be divided by the growth rate

Scalar = Float[Array, ""]


class Level(NamedTuple):
    parts: int  # of each span of the first mesh
    nodes: int  # in each part


LEVELS = (Level(1, 8), Level(1, 12), *(Level(parts, 9) for parts in (2, 3, 6, 12, 24)))


def accepted_difference() -> float:
    """Between the logarithms of the spectral radius on the two meshes. The finer one is kept."""
    return by_precision(1e-6, 1e-3)


def _tolerance(level: int) -> float:
    """Of the steps along a life. It falls with the level, so that two levels do not share the error of their steps."""
    return by_precision(2e-5 / level if level else 1e-4, max(1e-3 / level if level else 3e-3, 3e-4))


class Plan(NamedTuple):
    """The sizes of the arrays, and the limits of the search."""

    model: Model
    room: Room
    spans: int  # of the first mesh
    most_periods: int = MOST_PERIODS
    reach: float = 4e-3  # the logarithm of the spectral radius from which a last Newton step is left to `checked`


class Solution(NamedTuple):
    root: Float[Either, "*point"]  # the growth rate, or the logarithm of R0. Infinite if R0 is 0 or infinite
    generation: Float[Either, "*point"]  # the mean age of the parents of a newborn, weighted by its reproductive value
    last_step: Float[Either, "*point"]  # of Newton's method, from where the generation was measured to the root
    status: Int[Either, "*point"]


def _untied(model: Model, params: Params) -> Params:
    """Thresholds whose echoes coincide are parted, so that each has a sliver of cohorts to carry its derivative."""
    if not (counted_integrals(model) and calendar.selective_formula(model)):
        return params
    names, nudge = geometry.geometry_parameters(model), by_precision(*_UNTIE)
    return params | {name: params[name] * (1 + (1 + index) * nudge) for index, name in enumerate(names)}


def _edges(plan: Plan, params: Params) -> tuple[Calendar, Edges]:
    model = plan.model
    days = calendar.calendar(model, params, plan.room)
    plain = calendar.wanted_edges(model, days, None)
    if not counted_integrals(model):
        return days, plain
    probe, _ = calendar.mesh_of(days, plain, plan.spans)
    return days, calendar.wanted_edges(model, days, echoes(model, params, days, probe.divided(2)))


def first_mesh(plan: Plan, params: Params) -> tuple[Mesh, Int[Array, ""]]:
    """With a status. Parameters that are not admissible get edges of NaN, between which any life fails at once."""
    mesh, fits = calendar.mesh_of(*_edges(plan, _untied(plan.model, params)), plan.spans)
    allowed = admissible(plan.model, jax.lax.stop_gradient(params))
    status = first_failure((~allowed, Status.INVALID_PARAMETERS), (~fits, Status.INACCURATE))
    return mesh._replace(edges=jnp.where(allowed, mesh.edges, jnp.nan)), status


def _world(model: Model, params: Params, mesh: Mesh, level: int) -> World:
    params, (parts, nodes) = _untied(model, params), LEVELS[level]
    return World(model, params, calendar.calendar(model, params, Room(0, 0)), mesh.divided(parts), nodes)


def _edge_counts(plan: Plan, params: Params) -> tuple[Int[Array, ""], Int[Array, ""]]:
    wanted = _edges(plan, _untied(plan.model, params))[1]
    used = ~jnp.isnan(wanted.times)
    return (used & wanted.required).sum(), (used & ~wanted.required).sum()


def plan_for(model: Model, params: Params, spare: int = 2) -> Plan:
    """From Python. The first mesh has a span for each wanted edge, and at least so many more."""
    room, edges = _sizes(model, tuple((name, float(value)) for name, value in params.items()), jnp.result_type(float))
    return Plan(model, room, -(-(edges + spare) // _SPAN_BLOCK) * _SPAN_BLOCK)


@lru_cache(maxsize=64)
def _sizes(model: Model, values: tuple[tuple[str, float], ...], dtype: np.dtype) -> tuple[Room, int]:
    """The room for the calendar, and the number of edges of the first mesh."""
    params = {name: np.asarray(value, dtype) for name, value in values}
    room = calendar.room_for(model, params)
    rough = Plan(model, room, len(calendar.occasions(model)) + room.pieces + _PROBE_SPARE)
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


def _search(plan: Plan, world: World, start: Scalar, is_rate: Bool[Array, ""], level: int) -> _Search:
    """Halley's method for the discount at which the radius is 1, kept inside a bracket. The last step is Newton's."""

    def step(last: _Search) -> _Search:
        discount = last.estimate
        radius = spectral_radius(world, discount, _tolerance(level), plan.most_periods)
        log_radius = jnp.log(radius.value)
        # A failure counts as too small a discount: the sums then fade too slowly, or overflow.
        too_large = (log_radius <= 0) & ~radius.failed
        low, high = jnp.where(too_large, last.low, discount), jnp.where(too_large, discount, last.high)
        newton, is_near = log_radius / radius.generation, abs(log_radius) < plan.reach
        curvature = (last.radius.generation - radius.generation) / (discount - last.tried)
        correction = newton * curvature / (2 * radius.generation)
        is_corrected = (last.trials > 0) & (abs(correction) < 0.5) & ~is_near
        halley = discount + newton / jnp.where(is_corrected, 1 - correction, 1)
        is_bracketed = jnp.isfinite(low) & jnp.isfinite(high)
        is_inside = (halley >= low) & (halley <= high)
        trusted = is_inside & ~radius.failed & ((abs(log_radius) < _WILD) | ~is_bracketed)
        leap = jnp.where(too_large, -1, 1) * jnp.maximum(abs(discount), 1 / world.days.period)
        estimate = jnp.where(trusted, halley, jnp.where(is_bracketed, (low + high) / 2, discount + leap))
        fails_at_once = (last.trials == 0) & (~jnp.isfinite(log_radius) | radius.failed)
        stops = (fails_at_once & (discount == 0)) | radius.invalid | ~is_rate
        done = (trusted & is_near) | stops
        estimate = jnp.where(stops, log_radius, estimate)
        moved = _Search(discount, radius, estimate, low, high, done, last.trials + 1)
        # Only at a discount of 0 does a failure show that there is no root.
        starts_again = fails_at_once & ~stops
        return jax.tree.map(partial(jnp.where, starts_again), last._replace(estimate=zero), moved)

    zero, no = jnp.zeros(()), jnp.array(False)
    start = jnp.where(is_rate & jnp.isfinite(start), start, zero)
    unknown = Radius(zero, zero, endless=no, failed=no, invalid=no)
    first = _Search(zero, unknown, start, low=zero - jnp.inf, high=zero + jnp.inf, done=no, trials=jnp.array(0))
    return jax.lax.while_loop(lambda last: ~last.done & (last.trials < _MOST_TRIALS), step, first)


def on_level(static: tuple[Plan, int], params: Params, mesh: Mesh, start: Scalar, is_rate: Bool[Array, ""]) -> Solution:
    """Unchecked, and without derivatives. `mesh` is the first, and `start` a guess at the root or NaN."""
    plan, level = static
    found = _search(plan, _world(plan.model, params, mesh, level), start, is_rate, level)
    status = first_failure(
        (found.radius.invalid, Status.INVALID_EVENT),
        (jnp.isnan(found.radius.value), Status.NOT_FINITE),
        (~found.done | found.radius.failed, Status.INACCURATE),
    )
    root = jnp.where(status == 0, found.estimate, jnp.nan)
    return Solution(root, found.radius.generation, root - found.tried, status)


def checked(coarse: Solution, fine: Solution, is_rate: Bool[Either, ""], accepted: float) -> Solution:
    """The finer, if the logarithms of their spectral radii differ by no more than is accepted.

    The finer began where the last step of the coarser ended. So the slopes at both ends of that step are known, and
    their mean corrects it.
    """
    xp = array_library(*coarse, *fine)
    correction = coarse.last_step * (coarse.generation - fine.generation) / (coarse.generation + fine.generation)
    gap = fine.root - coarse.root
    difference = abs(xp.where(is_rate, (gap - correction) * fine.generation, gap))
    agree = (fine.root == coarse.root) | (difference <= accepted)
    status = first_failure((fine.status != 0, fine.status), (~agree, Status.INACCURATE))
    exists = (status == 0) & (xp.isfinite(fine.root) | xp.logical_not(is_rate))
    return fine._replace(root=xp.where(exists, fine.root, np.nan), status=status)


def mismatch(static: tuple[Plan, int], root: Scalar, params: Params, is_rate: Bool[Array, ""]) -> Scalar:
    """Zero at the root of a level, and differentiable."""
    plan, level = static
    mesh, _ = first_mesh(plan, params)
    mesh = mesh._replace(edges=jnp.where(jnp.isfinite(root), mesh.edges, jnp.nan))
    world = _world(plan.model, params, mesh, level)
    radius = spectral_radius(world, jnp.where(is_rate, root, 0), _tolerance(level), plan.most_periods)
    return jnp.log(radius.value) - jnp.where(is_rate, 0, root)


def differentiable(plan: Plan, params: Params, is_rate: Bool[Array, ""]) -> Solution:
    """For traced code, which has only the first two levels."""
    fixed = jax.lax.stop_gradient(params)
    mesh, status = first_mesh(plan, fixed)
    coarse = on_level((plan, 0), fixed, mesh, jnp.zeros(()), is_rate)
    fine = on_level((plan, 1), fixed, mesh, coarse.root, is_rate)
    fine = fine._replace(status=jnp.where(status == 0, fine.status, status))
    found = checked(coarse, fine, is_rate, accepted_difference())

    def residual(root: Float[Array, " 1"], params: Params, is_rate: Bool[Array, ""]) -> Float[Array, " 1"]:
        return mismatch((plan, 1), root[0], params, is_rate)[None]

    return found._replace(root=implicit_root(residual, found.root[None], params, is_rate)[0])


def slopes(
    static: tuple[Plan, int, tuple[str, ...]], params: Params, root: Scalar, is_rate: Bool[Array, ""]
) -> Float[Array, " name"]:
    """The derivatives of R0 or of the growth rate by the named parameters, in one pass."""
    plan, level, names = static

    def moved(values: Float[Array, " 1+name"]) -> Scalar:
        return mismatch((plan, level), values[0], params | dict(zip(names, values[1:], strict=True)), is_rate)

    by_root, *by_names = jax.jacfwd(moved)(jnp.array([root, *(params[name] for name in names)]))
    return -jnp.array(by_names) / by_root * jnp.where(is_rate, 1, jnp.exp(root)) + 0 * root


def generation_time(log_offspring: Float[Either, "*point"], rate: Solution) -> Float[Either, "*point"]:
    """At R0 = 1 the quotient log(R0) / growth rate is 0/0, and its limit serves."""
    xp, near_one = array_library(log_offspring, *rate), abs(log_offspring) < by_precision(*_NEAR_REPLACEMENT)
    return xp.where(near_one, rate.generation, log_offspring / xp.where(near_one, 1, rate.root))
