"""Gives each stage of a custom model its states in full, from what the model and the earlier stages say."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from jaxpop.core.parts import Stage, State, StateLike, as_state
from jaxpop.core.rate import Rate, substituted
from jaxpop.errors import InputError


def inherit_states(
    stages: Mapping[str, Stage], shared: Mapping[str, StateLike], initial: Mapping[str, Rate]
) -> dict[str, Stage]:
    """A first stage has the shared states, and a later one those of the stage before. Its own entries come on top."""
    first = {name: as_state(state, f"states.{name}") for name, state in shared.items()}
    done: dict[str, Stage] = {}
    for name, stage in stages.items():
        states = dict(first)
        if stage.inflow in done:
            states = {key: state._replace(birth=None) for key, state in done[stage.inflow].states.items()}
        for key, own in stage.states.items():
            states[key] = State(*(new or old for new, old in zip(own, states.get(key, own), strict=True)))  # type: ignore[arg-type]
        for key in initial.keys() & states.keys():
            if not (key in stage.states and stage.states[key].initial):
                states[key] = states[key]._replace(initial=initial[key])
        done[name] = stage.changed(states=states)
    return done


def resolve_states(stage: Stage, is_first: bool) -> Stage:
    """Where one state's value at birth or at the start uses another's, put in that one's formula."""
    states = dict(stage.states)
    for part in ("birth", "initial") if is_first else ("initial",):
        values = {name: getattr(state, part) for name, state in states.items() if getattr(state, part)}
        try:
            order = list(
                TopologicalSorter({name: {*value.names} & {*values} for name, value in values.items()}).static_order()
            )
        except CycleError as error:
            loop = error.args[1][::-1]
            raise InputError(
                f"{values[loop[0]].key}: the value is defined through itself ({' uses '.join(loop)}). Break the loop."
            ) from None
        for name in order:
            values[name] = substituted(values[name], values)
            states[name] = states[name]._replace(**{part: values[name]})
    return stage.changed(states=states)
