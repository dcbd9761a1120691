"""Life tables: the lives of a model's stages as piecewise polynomials in age, to be read from Python."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.life.mesh import RULE, Life, carried, live, segment_count
from jaxpop.analysis.life.survival import survive
from jaxpop.core.geometry import untie
from jaxpop.core.life.diagnosis import explain_life
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.errors import InputError, SolverError
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision
from jaxpop.status import Status

_FILLER = "_carried"  # a state that makes a model without any into one that is tracked
_PANELS = 384  # of the first mesh, besides those that close in on the events
_HALVINGS = (24, 8)  # towards each event, where a rate may be singular; in float64 and in float32
_CELLS = np.linspace(0, 1, 5)  # of a panel, within each of which a state is taken to be monotonic
_BISECTIONS = 50  # of a cell, to the rounding of float64
_START_BLUR = 1e-4  # of a state's change over its first cell: a level this near is not told from the state

# In float64 and in float32.
_LEVEL_BLUR = (1e-12, 1e-5)  # the same, as a share of the level
_NARROWEST = (1e-13, 1e-6)  # a panel's width, relative to its age
_TOLERANCE = (1e-6, 1e-2)  # between two meshes, relative to a result's largest value

Key = TypeVar("Key")
Numbers = Float[np.ndarray, " point"]
Nodes = Float[np.ndarray, "panel node"]


class _Raw(NamedTuple):
    """A Table as the kernel gives it, with its panels of no width."""

    begin: Float[Array, " panel"]
    width: Float[Array, " panel"]
    flux: Float[Array, "panel node"]  # for one birth in a unit of time
    inflow: Float[Array, ""]
    length: Float[Array, ""]
    events: Float[Array, " panel"]  # their ages, and NaN
    curves: dict[str, Float[Array, "panel node"]]
    speeds: dict[str, Float[Array, "panel node"]]
    weights: dict[str, Float[Array, "panel node"]]  # of the integrals


def _tabulate(model: Model, params: Params, world: Params, discount: Array, meshes: dict) -> dict[str, _Raw]:
    scope, tables = Scope(model, untie(model, params) | world), {}
    lives: dict[str, Life] = {}
    outflows = dict.fromkeys(model.births, jnp.ones(()))
    for name, stage in model.stages.items():
        life = lives[name] = live(scope, name, meshes[name], discount, True, lives.get(stage.inflow))
        path = survive(scope, name, life, stage.share(scope) * outflows[stage.inflow], discount)
        outflows[name], (states, sides), x = path["outflow"], carried(model, name, life), path["x"]
        here = scope.at(name, x, states=states, sides=sides)
        weights = {key: each[name](here) + 0 * x for key, each in model.integrals.items() if name in each}
        events = jnp.where(life.event >= 0, life.far_age, jnp.nan)
        curves = {stage.variable: x} | {key: value for key, value in (states or {}).items() if key != _FILLER}
        changes = {key: state.change for key, state in stage.states.items()} | {stage.variable: stage.growth}
        speeds = {key: changes[key](here) + 0 * x for key in curves}
        begin = life.far_age - life.width
        tables[name] = _Raw(
            begin, life.width, path["flux"], path["entering"][0], life.end.age, events, curves, speeds, weights
        )
    return tables


@dataclass(frozen=True)
class Table:
    """One stage. Ages count from entering it, and numbers are for one birth in a unit of time."""

    begin: Float[np.ndarray, " panel"]
    width: Float[np.ndarray, " panel"]
    log_flux: Nodes
    inflow: float
    length: float
    events: Numbers
    curves: dict[str, Nodes]  # the structuring variable and the states
    speeds: dict[str, Nodes]  # their rates of change
    weights: dict[str, Nodes]

    def place(self, age: Numbers) -> tuple[Int[np.ndarray, " point"], Numbers]:
        """The panel of each age, and its share of that panel."""
        panel = np.maximum(np.searchsorted(self.begin, age, side="right") - 1, 0)
        return panel, np.clip((age - self.begin[panel]) / self.width[panel], 0, 1)

    def flux(self, panel: np.ndarray, share: np.ndarray) -> np.ndarray:
        return np.exp(read(self.log_flux, panel, share))

    def beyond(self, weight: Nodes, panel: np.ndarray, share: Numbers) -> Numbers:
        """The sum of a weight over all who are older than these places."""
        whole = (weight * np.exp(self.log_flux)) @ RULE.weights * self.width
        later = np.append(np.cumsum(whole[::-1])[::-1], 0)[panel + 1]
        rest = panel[:, None], share[:, None] + (1 - share[:, None]) * RULE.nodes
        return later + (read(weight, *rest) * self.flux(*rest)) @ RULE.weights * (1 - share) * self.width[panel]

    def total(self, weight: Nodes | float) -> float:
        return float((weight * np.exp(self.log_flux)) @ RULE.weights @ self.width)

    def crossings(self, name: str, levels: Numbers) -> "Crossings":
        """Every place at which a state passes one of these levels."""
        curve, cells = self.curves[name], _CELLS.size - 1
        values = np.append((curve @ RULE.basis(_CELLS[:-1]).T).ravel(), curve[-1] @ RULE.right)
        # A level that a state starts from or ends on counts as passed, and rounding passes none.
        blur = by_precision(*_LEVEL_BLUR) * abs(levels) + _START_BLUR * abs(values[1] - values[0])
        above = np.where(abs(values - levels[:, None]) <= blur[:, None], np.nan, values > levels[:, None])
        known = ~np.isnan(above)
        first_known = above[np.arange(levels.size), known.argmax(1)]
        above[:, 0] = np.where(known[:, 0], above[:, 0], 1 - np.nan_to_num(first_known))
        above = np.take_along_axis(above, np.maximum.accumulate(known * np.arange(values.size), 1), 1)
        level, cell = np.nonzero(np.diff(above))
        rises, panel = above[level, cell + 1] > 0, cell // cells
        low, high = _CELLS[cell % cells], _CELLS[cell % cells + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_past = (read(curve, panel, middle) > levels[level]) == rises
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return Crossings(level, panel, high, rises, above[:, 0] > 0)

    def density(self, name: str, crossings: "Crossings") -> Numbers:
        """Per unit of a state, at each crossing: the flux over the speed."""
        place = crossings.panel, crossings.share
        return self.flux(*place) / abs(read(self.speeds[name], *place))

    def number_above(self, name: str, levels: Numbers) -> Numbers:
        """How many have a state at or above each level."""
        found, ones = self.crossings(name, levels), np.ones_like(self.log_flux)
        changes = np.where(found.rises, 1, -1) * self.beyond(ones, found.panel, found.share)
        return found.starts_above * self.total(1.0) + np.bincount(found.level, changes, levels.size)


class Crossings(NamedTuple):
    level: Int[np.ndarray, " crossing"]  # its index
    panel: Int[np.ndarray, " crossing"]
    share: Float[np.ndarray, " crossing"]
    rises: Bool[np.ndarray, " crossing"]
    starts_above: Bool[np.ndarray, " level"]


def read(values: Nodes, panel: np.ndarray, share: np.ndarray) -> np.ndarray:
    return (values[panel] * RULE.basis(share)).sum(-1)


def _table(raw: _Raw) -> Table:
    # A panel between two events that coincide is too narrow to have a slope.
    kept = np.asarray(raw.width) > by_precision(*_NARROWEST) * np.asarray(raw.begin + raw.width)
    kept[raw.width.argmax()] = True
    log_flux = np.log(np.maximum(raw.flux[kept], np.finfo(raw.flux.dtype).tiny))
    groups = (
        {name: np.asarray(each)[kept] for name, each in group.items()}
        for group in (raw.curves, raw.speeds, raw.weights)
    )
    events = np.unique(raw.events[np.isfinite(raw.events)])
    begin = np.maximum.accumulate(np.maximum(raw.begin[kept], 0))
    return Table(begin, np.asarray(raw.width[kept]), log_flux, float(raw.inflow), float(raw.length), events, *groups)


@lru_cache(maxsize=16)
def _tracked(model: Model) -> Model:
    if model.tracks_individuals:
        return model
    for name in model.hierarchies:
        raise InputError(f"hierarchy.{name}: a life history is not available in a hierarchy. Use equilibrium_profiles.")
    filler = {_FILLER: {"birth": 0, "change": 0, "initial": 0}}
    return replace(model, stages={name: stage.changed(states=filler) for name, stage in model.stages.items()})


def _marks(segments: int, level: int) -> np.ndarray:
    each = -(-_PANELS // segments)
    close = 0.5 ** np.arange(1, by_precision(*_HALVINGS) + 1) / each
    marks = np.unique(np.arange(segments)[:, None] + np.concatenate([np.arange(each + 1) / each, close, 1 - close]))
    return np.interp(np.arange((marks.size - 1) * 2**level + 1) / 2**level, np.arange(marks.size), marks)


def from_tables(
    model: Model,
    params: Params,
    world: Params,
    discount: float,
    result: Callable[[dict[str, Table]], dict[Key, np.ndarray]],
) -> dict[Key, np.ndarray]:
    """The arrays that `result` reads from the tables, on meshes that are halved until two agree.

    `world` holds the environment, the birth fluxes and the integrals.
    """
    model, tolerance = _tracked(model), by_precision(*_TOLERANCE)
    world = {name: np.asarray(value, jnp.result_type(float)) for name, value in world.items()}

    def on(level: int, room: int) -> dict[Key, np.ndarray]:
        meshes = {}
        for name in model.stages:
            marks, size = (_marks(segment_count(model, name), each) for each in (level, room))
            meshes[name] = np.append(np.zeros(size.size - marks.size), marks)
        raw = HOST.call(_tabulate, model, params, world, np.asarray(discount, jnp.result_type(float)), meshes)
        if not all(np.isfinite(each.flux).all() for each in raw.values()):
            explain_life(model, params, world)
            raise SolverError(Status.NOT_FINITE.message)
        with np.errstate(all="ignore"):
            return result({name: _table(each) for name, each in raw.items()})

    def agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
        size = abs(fine[np.isfinite(fine)]).max(initial=0)
        return coarse.shape == fine.shape and np.allclose(coarse, fine, 0, tolerance * size, equal_nan=True)

    for level in (1, 4):
        coarse, fine = on(level - 1, level), on(level, level)
        if all(agree(coarse[name], fine[name]) for name in fine):
            return fine
    raise SolverError(Status.INACCURATE.message)
