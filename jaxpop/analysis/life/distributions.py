"""Densities and reproductive values over the structuring variable or any state, read from life tables.

Where a state y passes a level at the ages a, the density there is Σ flux(a) / |y'(a)|.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.analysis.life.table import Numbers, Table
from jaxpop.core.model import Model, Params
from jaxpop.core.positions import positions_for
from jaxpop.errors import InputError

Tables = dict[str, Table]


def levels_for(model: Model, params: Params, wanted: ArrayLike | Mapping[str, ArrayLike]) -> dict[str, Numbers]:
    """As `positions_for`, but a dict may also name states."""
    if not isinstance(wanted, Mapping):
        return {name: np.asarray(x) for name, x in positions_for(model, params, wanted).items()}
    levels = {}
    for name, x in wanted.items():
        if name not in model.state_names:
            levels[name] = np.asarray(positions_for(model, params, {name: x})[name])
            continue
        levels[name] = np.atleast_1d(np.asarray(x, float))
        if levels[name].ndim > 1 or not np.isfinite(levels[name]).all():
            raise InputError(f"the positions for '{name}' must be one list of finite values.")
    return levels


def _over(model: Model, name: str) -> list[tuple[str, str]]:
    """The stages that count towards a density or a state, each with what it is taken over."""
    if name in model.state_names:
        return [(key, name) for key, stage in model.stages.items() if name in stage.states]
    return [(key, model.stages[key].variable) for key in model.densities[name]]


def densities(
    model: Model, births: Mapping[str, float], levels: Mapping[str, Numbers], tables: Tables
) -> dict[str, Numbers]:
    found = {name: np.zeros(x.size) for name, x in levels.items()}
    for name, x in levels.items():
        for stage, over in _over(model, name):
            crossings = tables[stage].crossings(over, x)
            density = np.bincount(crossings.level, tables[stage].density(over, crossings), x.size)
            found[name] += density * births[model.species_of(stage)] * (tables[stage].inflow > 0)
    return found


def stable_densities(model: Model, levels: Mapping[str, Numbers], tables: Tables) -> dict[str, Numbers]:
    whole = sum(table.total(1.0) for table in tables.values())
    return densities(model, dict.fromkeys(model.births, 1 / whole), levels, tables)


def reproductive_values(
    model: Model, worth: Mapping[str, float], levels: Mapping[str, Numbers], tables: Tables
) -> dict[str, Numbers]:
    """The mean over those at each level, or 0. `worth` is the births that a unit of each integral gives."""
    gains = {
        name: sum((worth[key] * weight for key, weight in table.weights.items() if key in worth), 0 * table.log_flux)
        for name, table in tables.items()
    }

    def later(stage: str) -> float:
        return sum(tables[name].total(gains[name]) + later(name) for name in model.successors(stage))

    found = {}
    for name, x in levels.items():
        value, number = np.zeros(x.size), np.zeros(x.size)
        for stage, over in _over(model, name):
            table = tables[stage]
            crossings = table.crossings(over, x)
            place, density = (crossings.panel, crossings.share), table.density(over, crossings) * (table.inflow > 0)
            future = (table.beyond(gains[stage], *place) + later(stage)) / table.flux(*place)
            value += np.bincount(crossings.level, density * future, x.size)
            number += np.bincount(crossings.level, density, x.size)
        found[name] = np.where(number > 0, value / number, 0)
    return found
