"""The initial population as cohorts, which are narrow where its density bends and end wherever anything jumps.

The edges come by equidistribution: each cohort holds an equal part of a monitor function, summed over a fine scan.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts import polynomials
from jaxpop.engines.cohorts.lineage import FAR, Lineage
from jaxpop.engines.cohorts.polynomials import NODES, Cohorts, Lanes
from jaxpop.engines.engine import initial_density, over_lanes

# Where the density is looked at: shares of a finite range, and distances into an infinite one.
_SHARES = np.concatenate([np.geomspace(1e-15, 1e-3, 500, endpoint=False), np.linspace(1e-3, 1, 12_000)])
_DISTANCES = np.concatenate(
    [
        np.geomspace(1e-15, 1e-2, 800, endpoint=False),
        np.geomspace(1e-2, 1e5, 14_000, endpoint=False),
        np.geomspace(1e5, 1e15, 1_000),
    ]
)
_NEGLIGIBLE = 1e-18  # the share of the founders in one cell of that scan, below which the population has ended
_EMPTY_EXTENT = 1e3  # the distance that the cohorts of an infinite stage cover, if it has no founders
_SHORT_OF_THE_END = 1e-6  # a share of the monitor's sum, which keeps the last edge out of the empty cells beyond


def _spacing(model: Model, name: str, params: Params, levels: Float[Array, " edge"]) -> Float[Array, " edge"]:
    """Edges that share out the error of the density evenly, as points of the scan."""
    stage, is_infinite = model.stages[name], name in model.unbounded
    scan = np.append(0, _DISTANCES if is_infinite else _SHARES)
    middles, widths = (scan[1:] + scan[:-1]) / 2, np.diff(scan)
    start = stage.start(params)
    density = initial_density(model, params, name, start + middles * (1 if is_infinite else stage.end(params) - start))
    # XLA would work through the scan of a constant density while it compiles, and slowly. It leaves loops alone.
    density = jnp.where(jnp.isfinite(density), abs(density), 0)
    density = lax.while_loop(lambda values: values[0] < 0, abs, density)
    whole = density @ widths
    density /= jnp.where(whole > 0, whole, 1)
    typical = jnp.exp(density @ (widths * np.log(middles)))
    last = jnp.where(whole > 0, jnp.max(jnp.where(density * widths > _NEGLIGIBLE, scan[1:], 0)), _EMPTY_EXTENT)
    relative_width = jnp.where(scan[:-1] <= last, widths / (middles + typical), 0)
    curvature = abs(jnp.diff(jnp.diff(density) / np.diff(middles))) * widths[1:-1] * widths[1:-1]
    monitor = jnp.cbrt(jnp.pad(curvature, 1) + density * widths * relative_width**2) * (relative_width > 0)
    monitor = monitor + relative_width / relative_width.sum()
    running = jnp.cumsum(monitor)
    wanted = levels * running[-1] * (1 - _SHORT_OF_THE_END)
    cell = jnp.minimum(jnp.searchsorted(running, wanted), monitor.size - 1)
    beyond = jnp.clip((running[cell] - wanted) / monitor[cell], 0, 1)
    beyond = jnp.where(levels >= 1, 0, jnp.where(levels <= 0, 1, beyond))
    return jnp.asarray(scan[1:])[cell] - beyond * jnp.asarray(widths)[cell]


def _jumps(lineage: Lineage, name: str) -> list:
    return list(dict.fromkeys([*lineage.model.initial_breaks[name], *lineage.jumps[name].splitting_breaks]))


def slots_per_stage(lineage: Lineage, resolution: Array | int) -> Array | int:
    return resolution + max(len(_jumps(lineage, name)) for name in lineage.stages)


def _edges(lineage: Lineage, name: str, resolution: Array | int, capacity: int) -> Float[Array, "edge lane"]:
    model, stage, jumps = lineage.model, lineage.model.stages[name], _jumps(lineage, name)
    count = int(slots_per_stage(lineage, capacity)) - len(jumps)
    levels = jnp.minimum(np.arange(count + 1) / (slots_per_stage(lineage, resolution) - len(jumps)), 1)

    def given(*rates: object) -> Params:
        used = model.reads(stage.start, stage.end, *rates)  # type: ignore[arg-type]
        return {key: value for key, value in lineage.params.items() if key in used}

    def with_jumps(params: Params, spacing: Array) -> Array:
        start, end = stage.start(params), stage.end(params)
        edges = start + spacing * (1 if name in model.unbounded else end - start)
        if not jumps:
            return edges
        at = geometry.positions(jumps, params)
        at = jnp.where((at > start) & (at < jnp.minimum(end, FAR)), at, start)
        # The edges that a lower resolution does not use go last.
        edges = jnp.where(jnp.append(False, levels[:-1] >= 1), jnp.maximum(edges[-1], at.max()), edges)
        return jnp.sort(jnp.concatenate([edges, at]))

    spacing = over_lanes(lambda own: _spacing(model, name, own, levels), lax.stop_gradient(given(stage.initial)))
    return over_lanes(with_jumps, given(*jumps), spacing)


def founders(lineage: Lineage, scope: Scope, lanes: Lanes, resolution: Array | int, capacity: int) -> Cohorts:
    model, stages = lineage.model, []
    for name in lineage.stages:
        edges = _edges(lineage, name, resolution, capacity)
        widths = edges[1:] - edges[:-1]
        x = edges[:-1] + widths * NODES
        # A vacant slot takes the place of a real node, where the rates are sure to be defined.
        x = jnp.where(widths > 0, x, jnp.where(widths > 0, x[1], -jnp.inf).max(0))
        numbers = widths * initial_density(model, lineage.params, name, x) + lanes
        here = Scope(model, lineage.params | {"t": 0.0}).at(name, x)
        own = {state: each.initial(here) for state, each in model.stages[name].states.items() if each.initial}
        states = lineage.states_from(x, own, numbers)
        stages.append(lineage.placed(scope, name, numbers, states, lax.stop_gradient(widths) + lanes))
    if len(stages) == 1:
        return stages[0]
    # Each stage has slots for the capacity. Those that this resolution uses are moved to the front.
    held, used = len(stages[0].width), slots_per_stage(lineage, resolution)
    slots = jnp.arange(held * len(stages))
    in_use = (slots < used * len(stages))[:, None]
    order = jnp.where(in_use[:, 0], slots // used * held + slots % used, 0)
    cohorts = jax.tree.map(lambda each: each[..., order, :], polynomials.join(*stages))
    return cohorts._replace(numbers=jnp.where(in_use, cohorts.numbers, 0), width=jnp.where(in_use, cohorts.width, 0))
