"""`life_history`: an individual's states, survival and fertility by age, at an equilibrium or in an empty world."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.analysis.life.table import Numbers, Table, from_tables, read
from jaxpop.analysis.life.worlds import empty_world, equilibrium_worlds
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.validity import check_values, complete, require_autonomous, require_plain
from jaxpop.errors import InputError, suggest

_AGES = 201
_LAST_SURVIVORS = 1e-3  # by default the ages end where this share of newborns is left
_RESULTS = ("survival", "fertility")
_SHARE, _EVENTS = range(2)  # of a route. They are no strings, so that a curve may have any name
# The ages go on until this many times fewer are left than at an event, but for at most so many further e-folds.
_FALL_AFTER_EVENT, _MOST_FURTHER_LOSS = 10, 20

Key = tuple[str, str | int]  # a route, and one of its curves or those two


@dataclass(frozen=True)
class LifeHistory:
    """`history["L"]` is a state, the structuring variable, `"survival"` or `"fertility"` at each `age`.

    Where newborns take several routes, as with several species or states at birth, `routes` holds these for each,
    under the name of its last stage. Past the end of a life its survival is 0, and all else NaN.
    """

    age: Numbers
    routes: dict[str, dict[str, Numbers]]
    shares: dict[str, float]  # of its species' newborns who set out on each route
    events: dict[str, Numbers]  # the ages on each route at which a rate jumps or kinks, or a stage ends
    world: dict[str, float]  # the environment, the birth fluxes and the integrals
    _source: tuple[Model, Params] = field(repr=False)

    def __getitem__(self, name: str) -> Numbers:
        if len(self.routes) > 1:
            raise InputError(f"newborns take several routes. Pick one from `routes`: {', '.join(self.routes)}.")
        (curves,) = self.routes.values()
        if name not in curves:
            raise InputError(f"the life history has no {name!r}. {suggest(str(name), curves)}")
        return curves[name]

    def counts(self, name: str, bins: ArrayLike) -> Numbers:
        """How many individuals have a state, or the structuring variable, between each two edges.

        In an empty world it is the number for one birth in a unit of time: the time that a newborn will spend there.
        """
        model, params = self._source
        known = [*model.state_names, *(stage.variable for stage in model.stages.values())]
        if name not in known:
            raise InputError(f"the model has no state {name!r}. {suggest(str(name), known)}")
        edges = np.asarray(bins, float)
        if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
            raise InputError("bins: give at least two rising edges.")
        is_empty = not any(self.world[flux] for flux in model.births)
        levels = np.clip(edges, -1e300, 1e300)

        def count(tables: dict[str, Table]) -> dict[str, np.ndarray]:
            above = sum(
                table.number_above(name, levels) * (1 if is_empty else self.world[model.species_of(stage)])
                for stage, table in tables.items()
                if name in table.curves and stage in model.integrals.get("P", model.stages)
            )
            return {name: np.maximum(-np.diff(above), 0)}

        return from_tables(model, params, self.world, 0.0, count)[name]


def _routes(model: Model) -> dict[str, list[str]]:
    routes: dict[str, list[str]] = {}
    for name, stage in model.stages.items():
        routes[name] = [*routes.get(stage.inflow, []), name]
    return {name: route for name, route in routes.items() if not model.successors(name)}


def _along(model: Model, route: list[str], ages: Numbers, tables: dict[str, Table]) -> dict[str, Numbers]:
    names = dict.fromkeys(name for stage in route for name in tables[stage].curves)
    curves = {name: np.full(ages.size, np.nan) for name in names}
    survival, fertility = np.zeros(ages.size), np.full(ages.size, np.nan)
    entered, parent = 0.0, next(iter(model.parents.get(model.species_of(route[0]), ())), "")
    for table in (tables[stage] for stage in route if tables[stage].inflow > 0):
        within = (entered <= ages) & (ages <= entered + table.length)
        place = table.place(ages[within] - entered)
        for name, curve in curves.items():
            curve[within] = read(table.curves[name], *place) if name in table.curves else np.nan
        survival[within] = table.flux(*place) / tables[route[0]].inflow
        fertility[within] = read(table.weights[parent], *place) if parent in table.weights else 0
        entered += table.length
    return curves | {"survival": survival, "fertility": fertility}


def _default_ages(routes: dict[str, list[str]], tables: dict[str, Table]) -> Numbers:
    """Until few are left, counted from the last event if fewer still get that far."""
    oldest = 0.0
    for route in routes.values():
        reached = [tables[stage] for stage in route if tables[stage].inflow > 0] or [tables[route[0]]]
        last = reached[-1]
        enough = np.log(_LAST_SURVIVORS * last.inflow)
        if last.events.size:
            at_event = last.flux(*last.place(last.events[:1]))[0]
            enough = max(min(enough, np.log(at_event / _FALL_AFTER_EVENT)), enough - _MOST_FURTHER_LOSS)
        gone = last.log_flux[:, 0] < enough
        end = float(f"{last.begin[gone.argmax()]:.1g}") if gone.any() else last.length
        oldest = max(oldest, sum(table.length for table in reached[:-1]) + min(end, last.length))
    return np.linspace(0, oldest, _AGES)


def _history(model: Model, ages: list[Numbers], tables: dict[str, Table]) -> dict[Key, Numbers]:
    """`ages` is empty until the first tables have chosen them."""
    routes = _routes(model)
    if not ages:
        ages.append(_default_ages(routes, tables))
    found: dict[Key, Numbers] = {}
    for name, route in routes.items():
        found |= {(name, curve): values for curve, values in _along(model, route, ages[0], tables).items()}
        entries = np.cumsum([0, *(tables[stage].length for stage in route[:-1])])
        events = [at + tables[stage].events for at, stage in zip(entries, route, strict=True) if tables[stage].inflow]
        found |= {
            (name, _SHARE): np.array(tables[route[0]].inflow),
            (name, _EVENTS): np.concatenate([np.zeros(0), *events]),
        }
    return found


def life_history(
    model: Model,
    params: Given = None,
    ages: ArrayLike | None = None,
    *,
    equilibrium: int | None = None,
) -> LifeHistory:
    """Each state, survival and fertility by age since birth.

    Args:
        params: Replaces some or all of the model's own.
        ages: By default, 201 ages up to where a thousandth of the newborns is left.
        equilibrium: The index of one among `equilibria`, by rising P; -1 is the largest. By default the world is
            empty, as for R0.
    """
    model, values = complete(model, params)
    require_plain(values, "life_history. Call it on plain numbers")
    require_autonomous(model)
    for name in set(_RESULTS) & {*model.state_names}:
        raise InputError(f"states.{name}: a life history has a `{name}` of its own. Rename the state.")
    chosen = [] if ages is None else [np.atleast_1d(np.asarray(ages, float))]
    if chosen and (chosen[0].ndim > 1 or not (np.isfinite(chosen[0]) & (chosen[0] >= 0)).all()):
        raise InputError("ages: give one list of finite ages that are not negative.")
    check_values(model, values)
    world = empty_world(model, values) if equilibrium is None else _pick(model, values, equilibrium)
    found = from_tables(model.steady, values, world, 0.0, partial(_history, model.steady, chosen))
    names = _routes(model.steady)
    return LifeHistory(
        age=chosen[0],
        routes={
            name: {key[1]: each for key, each in found.items() if key[0] == name and isinstance(key[1], str)}
            for name in names
        },
        shares={name: float(found[name, _SHARE]) for name in names},
        events={name: found[name, _EVENTS] for name in names},
        world={name: float(value) for name, value in world.items()},
        _source=(model.steady, values),
    )


def _pick(model: Model, params: Params, index: object) -> Params:
    if isinstance(index, bool) or not isinstance(index, int | np.integer):
        raise InputError(f"equilibrium is {index!r}. Give its index among the equilibria, by rising P.")
    worlds = equilibrium_worlds(model, params)
    if not -len(worlds) <= index < len(worlds):
        raise InputError(
            f"equilibrium is {index}, but the model has {len(worlds)} with positive births. "
            "Choose one of them, or leave it out for the empty world."
        )
    return worlds[index]
