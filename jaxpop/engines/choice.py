"""Looks at a model's rates before a run, to choose its engine and to find what a coarse mesh would step over.

Comparing two runs cannot reveal a peak that falls between the nodes of both. So each rate is scanned along its range,
and a peak or dip that a morphological opening removes is taken to be narrow. Breaks are then put around it.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.core import geometry
from jaxpop.core.feedback_switches import feedback_switches
from jaxpop.core.model import Model, Params
from jaxpop.core.positions import tail_length
from jaxpop.core.rate import as_rate
from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts.lineage import paths
from jaxpop.engines.cohorts.movement import is_singular_at_birth
from jaxpop.engines.engine import initial_density
from jaxpop.numerics.flow import HOST

_POINTS = 16_384
_SHARES = (np.arange(_POINTS) + 0.5) / _POINTS
_WINDOW = 256  # points. A peak narrower than this may lie between the nodes of the coarsest mesh
_LEAST_AREA = 1e-6  # of a peak, as a share of the rate's integral
_MOST_PEAKS = 6  # more are too many for every node to miss
_STEEP = 5.0  # a rate that falls by this factor within the first hundredth of the range outruns an even mesh
_TOO_FAST = 1e3  # the ratio of the fastest growth to the slowest at which the fastest makes Galerkin steps wasteful


class Scan(NamedTuple):
    x: Float[Array, " point"]
    breaks: Float[Array, " edge"]
    rates: Float[Array, "world rate point"]  # growth, mortality and then the rest; in an empty world and another
    initial: Float[Array, " point"]


def _scan(static: tuple[Model, float], params: Params) -> dict[str, Scan]:
    model, horizon = static
    environment, found = {name: value(params) for name, value in model.initial.items()}, {}
    for name, stage in model.stages.items():
        edges, shares = geometry.edges(model, name, params), jnp.asarray(_SHARES)
        x = edges[0] + (edges[-1] - edges[0]) * shares
        if name in model.unbounded:
            tail = horizon / 2 if stage.states else tail_length(model, params, name, horizon)
            x = edges[0] + (edges[-2] - edges[0] + tail) * shares / (1 - shares)
        rows = []
        # A peak may be switched off in an empty world, or at time 0.
        for level, time in ((0.0, 0.0), (1.0, 0.37 * horizon)):
            scope = Scope(
                model, params | environment | dict.fromkeys([*model.integrals, *model.births], level) | {"t": time}
            )
            here = scope.at(name, x, dict.fromkeys(model.hierarchies, level), states=dict.fromkeys(stage.states, 1.0))
            rows.append(jnp.stack([rate(here) + 0 * x for rate in model.rates_along(name)]))
        found[name] = Scan(x, edges, jnp.stack(rows), initial_density(model, params, name, x))
    return found


def _sliding(values: np.ndarray, extreme: np.ufunc, window: int) -> np.ndarray:
    for doubling in range(window.bit_length() - 1):
        values = extreme(values[: -(2**doubling)], values[2**doubling :])
    return values


def _top_hat(values: np.ndarray, window: int) -> np.ndarray:
    """What stands above the highest level that a whole window stays over."""
    return values - _sliding(_sliding(np.pad(values, window - 1, "edge"), np.minimum, window), np.maximum, window)


def _runs(marked: Bool[np.ndarray, " point"]) -> np.ndarray:
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def narrow_peaks(values: np.ndarray, widths: np.ndarray) -> list[tuple[int, int]]:
    """The first and last point of each narrow peak or dip, at half its height."""
    values, found = np.nan_to_num(values, nan=0, posinf=0, neginf=0), []
    rises, falls = (values[1:] > values[:-1]).any(), (values[1:] < values[:-1]).any()
    for signed in (values, -values) if rises and falls else ():
        height = _top_hat(signed, _WINDOW)
        wider = _top_hat(signed, 2 * _WINDOW)
        for first, last in _runs(height > 1e-9 * abs(values)):
            top = first + height[first:last].argmax()
            area, whole = (
                height[first:last] @ widths[first:last],
                abs(values[: last + _WINDOW]) @ widths[: last + _WINDOW],
            )
            # Twice the window cuts four times as much off a broad summit, and twice as much off a kink.
            if area > _LEAST_AREA * whole and height[top] > 0.7 * wider[top]:
                upper = first + np.flatnonzero(height[first:last] >= height[top] / 2)
                found.append((upper[0] - 1, upper[-1] + 1))
    return found


def _breaks_around_peaks(scan: Scan) -> list[float]:
    x, found = np.asarray(scan.x), dict[tuple[int, int], None]()
    widths, edges = np.gradient(x), np.searchsorted(x, scan.breaks)
    for values in {row.tobytes(): row for world in scan.rates for row in world}.values():
        found |= dict.fromkeys(narrow_peaks(values, widths))
    places: list[float] = []
    for first, last in found:
        is_bounded = all(abs(edges - end).min() <= 2 for end in (first, last)) and len(edges) > 2
        middle, width = (x[first] + x[last]) / 2, x[last] - x[first]
        if not is_bounded and not any(abs(middle - place) < width for place in places):
            places += [middle + width * step for step in (-8, -2, -0.6, 0.6, 2, 8)]
    # Rounded, so that nearby parameters share compiled code.
    return [float(f"{place:.6g}") for place in places] if len(places) <= 6 * _MOST_PEAKS else []


def _suits_galerkin(scan: Scan, allows_blocks: bool) -> bool:
    (growth, mortality, *_), hundredth = np.asarray(scan.rates[0]), _POINTS // 100
    peopled = growth[: _POINTS * 9 // 10]
    if (growth <= 0).any() or peopled.max() > _TOO_FAST * peopled.min():
        return False
    by_size = (1 / growth, mortality / growth, scan.initial)
    is_steep = any(abs(values[0]) > _STEEP * abs(values[hundredth]) > 0 for values in by_size)
    has_early_break = ((scan.breaks > scan.x[0]) & (scan.breaks < scan.x[hundredth])).any()
    initial = np.asarray(scan.initial)
    peaks = narrow_peaks(initial, np.gradient(scan.x))
    if allows_blocks:  # a peak between two declared jumps is smeared by a coarse mesh, but never missed
        jumps = np.flatnonzero(abs(np.diff(initial)) > 0.25 * np.ptp(initial))
        peaks = [peak for peak in peaks if not all((abs(jumps - end) <= 1).any() for end in peak)]
    return (has_early_break or not is_steep) and not peaks


@lru_cache(maxsize=32)
def _with_breaks(model: Model, added: tuple[tuple[str, tuple[float, ...]], ...]) -> Model:
    stages = dict(model.stages)
    for name, places in added:
        mortality = stages[name].mortality
        breaks = (*(mortality.breaks or ()), *(as_rate(place, "breaks") for place in places))
        stages[name] = stages[name].changed(mortality=replace(mortality, breaks=breaks))
    return replace(model, stages=stages)


def can_be_thrown(model: Model) -> bool:
    """Whether the totals can switch a rate. A guard such as P > 0 does not count: it holds from the first moment."""

    guards = ("P - 0.0", "0.0 - P")
    return any(gap.text not in guards for gap in feedback_switches(model))


def needs_cohorts(model: Model) -> bool:
    """Whether only the cohort engine can solve a model well, whatever its parameters."""
    follows_individuals = bool(model.events) or model.tracks_individuals
    return follows_individuals or can_be_thrown(model) or any(is_singular_at_birth(model, own) for own in paths(model))


def prepare(
    model: Model, horizon: float, cases: Iterable[Params], engine: str, rough: bool = False
) -> tuple[Model, tuple[str, ...]]:
    """The model with breaks around its narrow peaks, and the engines to try in turn, for all of these parameters.

    Fits and fates need only a `rough` solution, which the Galerkin engine gives sooner for more models.
    """
    with np.errstate(all="ignore"):
        scans = [HOST.call(_scan, (model, horizon), params) for params in cases]
        added = [tuple((name, tuple(_breaks_around_peaks(own))) for name, own in scan.items()) for scan in scans]
        suits = all(
            _suits_galerkin(own, rough and len(model.initial_breaks[name]) > 1)
            for scan in scans
            for name, own in scan.items()
        )
    # A peak that moves with the parameters has no fixed breaks. Cohorts sweep through it, and so cannot miss it.
    stays = all(each == added[0] for each in added)
    suits = suits and stays and not needs_cohorts(model)
    if stays and any(places for _, places in added[0]):
        model = _with_breaks(model, added[0])
    return model, (engine,) if engine != "auto" else ("galerkin", "cohorts") if suits else ("cohorts",)
