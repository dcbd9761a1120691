"""`cycles`: periodic solutions with their range, means, Floquet multipliers and sensitivities."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np
from jaxtyping import Complex, Float

from jaxpop.analysis.cycles import autonomous, checking, measures, newton, seasonal
from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles.adaptation import MOST_ROUGH_SPANS, ROUGH_MODE, roughened
from jaxpop.analysis.cycles.checking import Checked
from jaxpop.analysis.cycles.collection import Collection
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.cycles.support import quietly, require_supported
from jaxpop.analysis.periodic import calendar
from jaxpop.analysis.stability.states import finite_names
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.totals import HasTotals
from jaxpop.core.validity import complete, require_plain
from jaxpop.errors import InputError, ModelWarning

_TIMES = 201  # at which an orbit is reported
_DIED_OUT = 1e-6  # a continued cycle with a smaller share of its former births is extinction


class Sensitivity(TypedDict, total=False):
    """Derivatives by each parameter that was asked for."""

    period: dict[str, float]
    mean: dict[str, dict[str, float]]  # by total


@dataclass(frozen=True, repr=False)
class Cycle(HasTotals):
    """A periodic solution. `cycle["P"]`, short for `cycle.totals["P"]`, is its orbit at the times in `time`.

    A perturbation grows by a multiplier in each period. They are listed with im ≥ 0 and the largest modulus first, and
    every one larger than `multipliers_above` is. `stable` is None where the first is too near the unit circle to call.
    `sensitivity["period"][name]` and `sensitivity["mean"][total][name]` are derivatives by a parameter.
    """

    period: float
    stable: bool | None
    multipliers: Complex[np.ndarray, " multiplier"]
    multipliers_above: float
    min: dict[str, float]
    max: dict[str, float]
    mean: dict[str, float]
    time: Float[np.ndarray, " time"]
    totals: dict[str, Float[np.ndarray, " time"]]  # type: ignore[assignment]
    sensitivity: Sensitivity
    accurate: bool  # whether two grids agreed
    _orbit: Orbit = field(compare=False)

    def __repr__(self) -> str:
        verdict = {True: "stable", False: "unstable", None: "undecided"}[self.stable]
        ranges = [
            f"{name} from {self.min[name]:.6g} to {self.max[name]:.6g}, mean {mean:.6g}"
            for name, mean in self.mean.items()
        ]
        return "\n  ".join([f"{verdict} cycle of period {self.period:.6g}", *ranges])

    def to_dict(self) -> dict[str, object]:
        """What `jaxpop cycles --json` prints for it."""
        plain = {name: value for name, value in vars(self).items() if name not in ("time", "totals", "_orbit")}
        orbit = {name: values.tolist() for name, values in {"time": self.time, **self.totals}.items()}
        return plain | {"multipliers": [[each.real, each.imag] for each in self.multipliers.tolist()], "orbit": orbit}


def _reported(found: Checked, wrt: tuple[str, ...]) -> Cycle:
    orbit, outputs = found.orbit, found.orbit.model.outputs
    time, totals = measures.course(orbit, _TIMES)
    least, greatest, mean = (dict(zip(outputs, each.tolist(), strict=True)) for each in found.measures[1:])
    sensitivity: Sensitivity = {}
    if wrt:
        period, *means = (dict(zip(wrt, row.tolist(), strict=True)) for row in checking.sensitivities(found, wrt) + 0.0)
        sensitivity = {"period": period, "mean": dict(zip(outputs, means, strict=True))}
    values, above = found.multipliers
    named = dict(zip(outputs, totals, strict=True))
    return Cycle(
        period=float(orbit.period),
        stable=found.stable,
        multipliers=values[values.imag >= 0],
        multipliers_above=float(above),
        min=least,
        max=greatest,
        mean=mean,
        time=time,
        totals=named,
        sensitivity=sensitivity,
        accurate=found.excess <= 1,
        _orbit=orbit,
    )


def _signature(model: Model) -> list[str | bool]:
    """What two models must share, for a cycle of one to be a guess for the other."""
    return [
        *model.params,
        *model.births,
        *model.integrals,
        *model.environment,
        *calendar.occasions(model),
        bool(model.period),
    ]


def _near(known: Orbit, params: Params) -> Collection | None:
    """A known solution, corrected to other parameters."""
    rough = roughened(known, known.grid.laps)
    if (guess := rough.with_params(params)) is None:
        room = calendar.room_for(known.model, params)
        anchors = grids.anchors(known.model, params, room)
        guess = rough.on(grids.build(rough.demand(ROUGH_MODE, MOST_ROUGH_SPANS), anchors, known.grid.laps))
        guess = replace(guess, params=params, room=room)
    solution, found = newton.correct(guess, newton.ROUGH, jacobians=6), Collection()
    has_births = solution and solution.born.state[0].sum() > _DIED_OUT * seasonal.abundance(known, 0)
    return found if solution and has_births and found.add([solution.orbit]) else None


def find(
    model: Model, params: Params, wrt: tuple[str, ...], near: Cycle | None = None
) -> tuple[list[Cycle], list[str]]:
    """The cycles by rising period and mean P, and notes on whatever may be missing or inaccurate."""
    require_supported(model, params)
    with quietly():
        search = seasonal.search if model.period else autonomous.search
        continued = _near(replace(near._orbit, model=model.steady), params) if near else None
        found = continued or search(model.steady, params)
        cycles = [_reported(each, wrt) for each in found.checked]
    cycles.sort(key=lambda cycle: (cycle.period if model.period else 0, cycle.mean["P"]))
    notes = [
        f"The cycle with mean P = {cycle.mean['P']:.6g} did not reach full accuracy on the finest grid. "
        "Look for a rate that is very sharp, or that jumps with the density."
        for cycle in cycles
        if not cycle.accurate
    ]
    return cycles, list(dict.fromkeys(found.notes)) + notes


def cycles(
    model: Model,
    params: Given = None,
    *,
    sensitivities: bool | list[str] = False,
    near: Cycle | None = None,
) -> list[Cycle]:
    """The periodic solutions with births of a seasonal model, or the limit cycles of an autonomous one, stable or not.

    A warning says if one may be missing or is inaccurate.

    Args:
        params: Replaces some or all of the model's own.
        sensitivities: Also differentiate each period and mean: by every parameter, or by those named.
        near: A cycle of this model at similar parameters. Only its continuation is sought, unless that fails.
    """
    model, values = complete(model, params)
    require_plain(values, "cycles. Pass sensitivities=True for derivatives, or use jaxpop.sweep for many points")
    if not isinstance(sensitivities, bool | list | tuple):
        raise InputError(f"sensitivities: {sensitivities!r} cannot be used. Give True, or a list of parameters.")
    wrt = finite_names(values) * sensitivities if isinstance(sensitivities, bool) else tuple(sensitivities)
    for name in wrt:
        model.require_parameter(name, "sensitivities")
    if near is not None and not (isinstance(near, Cycle) and _signature(near._orbit.model) == _signature(model)):
        raise InputError("near: give one of the cycles that were found for this same model.")
    found, notes = find(model, values, wrt, near)
    for note in notes:
        warnings.warn(note, ModelWarning, stacklevel=2)
    return found
