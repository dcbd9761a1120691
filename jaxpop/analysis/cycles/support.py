"""Refuses the models whose periodic solutions would have wrong multipliers or sensitivities."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from jaxpop.analysis.cycles.cuts import read_integrals
from jaxpop.analysis.cycles.formulas import has_threshold, is_bent_by_jump, jumps_between_individuals, readers_of_jumps
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.core.seasons import require_seasons
from jaxpop.core.validity import admissible, check_values, require_autonomous, require_newborn_stock
from jaxpop.errors import InputError
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision

_MOVES = "jumps when a pulse passes a threshold or the end of its range, at a time that depends on the population"


@contextmanager
def quietly() -> Iterator[None]:
    """A trial that overflows, or has a singular Jacobian, shows as a failure and needs no warning."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Diagonal number")
        yield


def _require_cuts(model: Model, name: str) -> None:
    """An event can part a group of cohorts in number, but not into different states or different stages."""
    event, reason = model.events[name], "among continuous births whose growth depends on the population"

    def written(formulas: Mapping[str, Rate], stages: list[str]) -> set[str]:
        return {formulas[each].text if each in formulas else "" for each in stages}

    for stage, own in model.stages.items():
        later, resets = model.successors(stage), event.states.get(stage, {})
        for rate in resets.values():
            if jumps_between_individuals(model, rate):
                raise InputError(
                    f"{rate.key}: cycles cannot reset a state by a threshold {reason}. Smooth it with tanh."
                )
        for state in own.states:
            by_stage = {each: formulas[state] for each, formulas in event.states.items() if state in formulas}
            if len(written(by_stage, [stage, *(each for each in later if state in model.stages[each].states)])) > 1:
                raise InputError(f"events.{name}.set: cycles cannot reset '{state}' in only some stages {reason}.")
        if len(written(event.survival, later)) > 1:
            raise InputError(
                f"events.{name}.survival: cycles cannot cull the stages that follow '{stage}' differently {reason}. "
                "Give them a short season of higher mortality in place of the event."
            )
        effects = [event.survival, event.offspring, *(model.integrals[each] for each in read_integrals(model, name))]
        changes = any(len(written(each, [stage, *later])) > 1 for each in effects)
        stops_counting = not later and any(stage in each for each in effects[1:])
        if own.until and (changes or stops_counting):
            raise InputError(
                f"events.{name}: cycles cannot follow an event whose effect changes at stages.{stage}.until {reason}. "
                "Use one stage, with that condition in the event's formulas."
            )


def require_branches(model: Model) -> None:
    """A branch is followed on grids whose edges only trail the jumps."""
    for rate, jumping in readers_of_jumps(model):
        if is_bent_by_jump(model, rate, jumping):
            name = min(model.needs(rate) & jumping)
            raise InputError(
                f"{rate.key}: bifurcate cannot follow how this reads '{name}', which {_MOVES}. "
                f"Smooth the step in '{name}' with tanh, or sweep the parameter with the output cycles."
            )


def require_supported(model: Model, params: Params) -> None:
    if by_precision(double=False, single=True):
        raise InputError("cycles need double precision. Leave JAX_ENABLE_X64 unset.")
    if not model.period:
        require_autonomous(model)
    if not HOST.call(admissible, model, params):
        check_values(model, params)
    require_seasons(model, params)
    require_newborn_stock(model, shape_of(model).hierarchies)
    for name in model.events if shape_of(model).cuts else ():
        _require_cuts(model, name)
    for rate, jumping in readers_of_jumps(model):
        if has_threshold(model, rate, jumping):
            name = min(model.needs(rate) & jumping)
            raise InputError(f"{rate.key}: this has a threshold in '{name}', which {_MOVES}. Smooth either with tanh.")
