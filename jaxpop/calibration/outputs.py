"""Adds totals to a model, for what is observed and the model does not report: bins, and formulas of totals."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from jaxpop.calibration import checks
from jaxpop.core.model import Model
from jaxpop.core.rate import Rate, as_rate
from jaxpop.errors import InputError, suggest


class Bin(NamedTuple):
    name: str
    low: float
    high: float
    density: str | None
    state: str | None  # that the range is of, in place of age or size


def read_bins(bins: object) -> tuple[Bin, ...]:
    found = []
    for name, entry in checks.entries(bins, "fit.bins", "small = [0, 2]").items():
        key = f"fit.bins.{name}"
        given = checks.options(entry, key, ("range", "density", "state"))
        low, high = checks.pair(given["range"], key, "[from, to]", finite=False)
        if not -math.inf < low < high:
            raise InputError(f"{key}: the bin runs from {low:g} to {high:g}. The first must be finite, and smaller.")
        if not name.isidentifier():
            raise InputError(f"{key}: a name holds letters, digits and _ only, and starts with a letter. Rename it.")
        density = checks.text(given["density"], f"{key}.density", "a density's name") if "density" in given else None
        state = checks.text(given["state"], f"{key}.state", "a state's name") if "state" in given else None
        found.append(Bin(name, low, high, density, state))
    return tuple(found)


def _weights(model: Model, one: Bin) -> dict[str, Rate]:
    key = f"fit.bins.{one.name}"
    if one.name in {*model.params, *model.outputs, *model.rates, *model.integrals, *model.local_names}:
        raise InputError(f"{key}: the model already uses the name '{one.name}'. Rename the bin.")
    if one.density in model.state_names:
        raise InputError(f"{key}.density: '{one.density}' is a state. Write state = \"{one.density}\".")
    if one.density is None and len(model.densities) > 1:
        raise InputError(
            f"{key}: say whom it counts, as in {{ range = [{one.low:g}, {one.high:g}], density = "
            f'"{next(iter(model.densities))}" }}. The densities are {", ".join(model.densities)}.'
        )
    density = checks.choice(one.density or next(iter(model.densities)), f"{key}.density", model.densities)
    weights = model.densities[density]
    if one.state is not None:
        weights = {stage: weight for stage, weight in weights.items() if one.state in model.stages[stage].states}
        if not weights:
            carried = {name: None for stage in model.densities[density] for name in model.stages[stage].states}
            fix = suggest(one.state, carried) if carried else "Leave it out, to count by age or size."
            raise InputError(f"{key}.state: the individuals of '{density}' have no state '{one.state}'. {fix}")
    upper = f" < {one.high!r}" if one.high < math.inf else ""
    return {
        stage: as_rate(
            f"where({one.low!r} <= {one.state or model.stages[stage].variable}{upper}, {weight}, 0)", key, weight.tables
        )
        for stage, weight in weights.items()
    }


@lru_cache(maxsize=16)  # compiled code is keyed by the identity of a model
def with_outputs(model: Model, bins: tuple[Bin, ...], formulas: tuple[tuple[str, str, str], ...]) -> Model:
    """The model with more totals. A formula comes as its name, its text, and its key for messages."""
    if not bins and not formulas:
        return model
    integrals = {one.name: _weights(model, one) for one in bins}
    rates = {name: as_rate(text, key) for name, text, key in formulas}
    for rate in rates.values():
        for name in set(rate.names) & model.local_names:
            raise InputError(f"{rate.key}: '{name}' differs between individuals. Use totals, bins, parameters and t.")
    return replace(
        model,
        integrals={**model.integrals, **integrals},
        rates={**model.rates, **rates},
        totals=(*model.totals, *integrals, *rates),
    )
