"""Looks at a model's rates and founders before a run, to choose its engine.

The Galerkin engine is the quicker one, where growth is positive and an even mesh suits the rates. A narrow peak of the
initial density could fall between the nodes of two such meshes. It is found as what a morphological opening removes.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.core import geometry
from jaxpop.core.feedback_switches import feedback_switches
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import with_shoulders
from jaxpop.core.positions import tail_length
from jaxpop.core.scope import alone, empty_at_start
from jaxpop.engines.cohorts.lineage import paths
from jaxpop.engines.cohorts.movement import is_singular_at_birth
from jaxpop.engines.engine import initial_density
from jaxpop.numerics.flow import HOST

_POINTS = 16_384
_SHARES = (np.arange(_POINTS) + 0.5) / _POINTS
_WINDOW = 256  # points. A peak narrower than this may lie between the nodes of the coarsest mesh
_LEAST_AREA = 1e-6  # of a peak, as a share of the number before it
_STEEP = 5.0  # a rate that falls by this factor within the first hundredth of the range outruns an even mesh
_TOO_FAST = 1e3  # the ratio of the fastest growth to the slowest at which the fastest makes Galerkin steps wasteful
_LEAST_HEIGHT = 1e-9  # of a peak, over the rate. Less is rounding
_NARROW = 0.7  # of what twice the window cuts off: a broad summit gives a quarter, a kink a half, and a narrow peak all
_JUMP = 0.25  # a step between neighbouring points, as a share of the initial density's range
_HUNDREDTH = _POINTS // 100
_PEOPLED = _POINTS * 9 // 10  # the points at which speeds are compared. Growth may fade towards the end of the range


class Scan(NamedTuple):
    x: Float[Array, " point"]
    breaks: Float[Array, " edge"]
    growth: Float[Array, " point"]  # in an empty world
    mortality: Float[Array, " point"]
    initial: Float[Array, " point"]


def _scan(static: tuple[Model, float], params: Params) -> dict[str, Scan]:
    model, horizon = static
    world, found = empty_at_start(model, params), {}
    for name, stage in model.stages.items():
        edges, shares = geometry.edges(model, name, params), jnp.asarray(_SHARES)
        x = edges[0] + (edges[-1] - edges[0]) * shares
        if name in model.unbounded:
            tail = tail_length(model, params, name, horizon)
            x = edges[0] + (edges[-2] - edges[0] + tail) * shares / (1 - shares)
        here = alone(world, name, x)
        growth, mortality = stage.growth(here) + 0 * x, stage.mortality(here) + 0 * x
        found[name] = Scan(x, edges, growth, mortality, initial_density(model, params, name, x))
    return found


def _sliding(values: np.ndarray, extreme: np.ufunc, window: int) -> np.ndarray:
    """The extreme of every window, whose length is a power of two."""
    for doubling in range(window.bit_length() - 1):
        values = extreme(values[: -(2**doubling)], values[2**doubling :])
    return values


def _top_hat(values: np.ndarray, window: int) -> np.ndarray:
    """What stands above the highest level that a whole window stays over."""
    return values - _sliding(_sliding(np.pad(values, window - 1, "edge"), np.minimum, window), np.maximum, window)


def _runs(marked: Bool[np.ndarray, " point"]) -> np.ndarray:
    """The start and stop of each stretch of marked points."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def narrow_peaks(values: np.ndarray, widths: np.ndarray) -> list[tuple[int, int]]:
    """The first and last point of each narrow peak or dip, at half its height."""
    values, found = np.nan_to_num(values, nan=0, posinf=0, neginf=0), []
    rises, falls = (values[1:] > values[:-1]).any(), (values[1:] < values[:-1]).any()
    for signed in (values, -values) if rises and falls else ():
        height = _top_hat(signed, _WINDOW)
        wider = _top_hat(signed, 2 * _WINDOW)
        for first, last in _runs(height > _LEAST_HEIGHT * abs(values)):
            top = first + height[first:last].argmax()
            area = height[first:last] @ widths[first:last]
            whole = abs(values[: last + _WINDOW]) @ widths[: last + _WINDOW]
            if area > _LEAST_AREA * whole and height[top] > _NARROW * wider[top]:
                upper = first + np.flatnonzero(height[first:last] >= height[top] / 2)
                found.append((upper[0] - 1, upper[-1] + 1))
    return found


def _suits_galerkin(scan: Scan, allows_blocks: bool) -> bool:
    growth, mortality = np.asarray(scan.growth), np.asarray(scan.mortality)
    peopled = growth[:_PEOPLED]
    if (growth <= 0).any() or peopled.max() > _TOO_FAST * peopled.min():
        return False
    by_size = (1 / growth, mortality / growth, scan.initial)
    is_steep = any(abs(values[0]) > _STEEP * abs(values[_HUNDREDTH]) > 0 for values in by_size)
    has_early_break = ((scan.breaks > scan.x[0]) & (scan.breaks < scan.x[_HUNDREDTH])).any()
    initial = np.asarray(scan.initial)
    peaks = narrow_peaks(initial, np.gradient(scan.x))
    if allows_blocks:  # a peak between two declared jumps is smeared by a coarse mesh, but never missed
        jumps = np.flatnonzero(abs(np.diff(initial)) > _JUMP * np.ptp(initial))
        peaks = [peak for peak in peaks if not all((abs(jumps - end) <= 1).any() for end in peak)]
    return (has_early_break or not is_steep) and not peaks


def can_be_thrown(model: Model) -> bool:
    """Whether the totals can switch a rate. A guard such as P > 0 does not count: it holds from the first moment."""
    guards = ("P - 0.0", "0.0 - P")
    return any(gap.text not in guards for gap in feedback_switches(model))


def needs_cohorts(model: Model) -> bool:
    """Whether only the cohort engine can solve a model well, whatever its parameters."""
    # A window in t − a can slip between the nodes of a mesh. Cohorts are cut at its edges.
    has_moving_jump = any(each.jumps for thresholds in model.thresholds.values() for each in thresholds.each)
    follows_individuals = bool(model.events or model.peak_movers) or model.tracks_individuals or has_moving_jump
    return follows_individuals or can_be_thrown(model) or any(is_singular_at_birth(model, own) for own in paths(model))


def engines_for(
    model: Model, horizon: float, cases: Iterable[Params], engine: str, rough: bool = False
) -> tuple[str, ...]:
    """The engines to try in turn, for all of these parameters.

    Fits and fates need only a `rough` solution, which the Galerkin engine gives sooner for more models.
    """
    if engine != "auto":
        return (engine,)
    with np.errstate(all="ignore"):
        if needs_cohorts(model) or model.has_narrow_founders:
            return ("cohorts",)
        suits = all(
            _suits_galerkin(scan, allows_blocks=rough and len(model.initial_breaks[name]) > 1)
            for params in cases
            for name, scan in HOST.call(_scan, (model, horizon), params).items()
        )
    return ("galerkin", "cohorts") if suits else ("cohorts",)


def prepare(
    model: Model, horizon: float, cases: Sequence[Params], engine: str, rough: bool = False
) -> tuple[Model, tuple[str, ...]]:
    """The model with breaks for the narrow peaks that it has at any of these parameters, and its engines."""
    model = with_shoulders(model, {name: np.array([case[name] for case in cases]) for name in model.params})
    return model, engines_for(model, horizon, cases, engine, rough)
