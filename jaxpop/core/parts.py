"""The parts that a model is made of: stages, the states of individuals, events and hierarchies."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Float

from jaxpop.core.rate import Rate, RateLike, as_rate
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.arrays import Either

Params = dict[str, Any]  # floats in a Model, NumPy's or JAX's arrays in a solver, and in a batch with an axis of lanes
Given = Mapping[str, float | Float[Either, ""]] | None  # values that replace some or all of a model's own

# For each node of a distribution at birth, the stages that its kinds live in.
StagesByNode = tuple[tuple[str, ...], ...]

AGES = ("a", "age")  # variables whose growth is 1 unless it is given


class State(NamedTuple):
    """A number that each individual carries beside its age or size. In a Model, `change` is never None."""

    birth: Rate | None  # on entering the stage. Only a later stage may leave it out, to keep the value
    change: Rate
    initial: Rate | None  # of the founders, by age or size


StateLike = State | Mapping[str, RateLike]


def as_state(given: object, key: str) -> State:
    """A state from a dict with `birth`, `change` and `initial`. What is missing is None."""
    if isinstance(given, State):
        return given
    if not isinstance(given, Mapping):
        raise InputError(
            f'{key}: {given!r} is not a state. Give its birth and its change, as in birth = 0, change = "1".'
        )
    for name in given.keys() - set(State._fields):
        raise InputError(f"{key}.{name}: unknown key. {suggest(name, State._fields)}")
    return State(*(as_rate(given[name], f"{key}.{name}") if name in given else None for name in State._fields))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Stage:
    """Individuals who move along one variable: ∂p/∂t + ∂(growth p)/∂x = −mortality p.

    `inflow` names what enters at `start`: a birth flux, or an earlier stage, whose outflow it then is.
    The stage receives the fraction `share` of it. Individuals leave at `end`, or as soon as the condition `until`
    holds. `states` are numbers that they carry, each a dict of its `birth`, its `change` and its `initial` value.
    """

    variable: str
    start: Rate
    end: Rate
    growth: Rate
    mortality: Rate
    fertility: Rate | None
    initial: Rate | None
    inflow: str
    share: Rate
    states: Mapping[str, State]
    until: Rate | None

    def __init__(
        self,
        variable: str,
        start: RateLike = 0,
        end: RateLike = math.inf,
        *,
        growth: RateLike = 1,
        mortality: RateLike = 0,
        fertility: RateLike | None = None,
        initial: RateLike | None = None,
        inflow: str = "births",
        share: RateLike = 1,
        states: Mapping[str, StateLike] | None = None,
        until: RateLike | None = None,
    ) -> None:
        given = {"start": start, "end": end, "growth": growth, "mortality": mortality, "share": share}
        vars(self).update({name: as_rate(value, name) for name, value in given.items()})
        vars(self).update(variable=variable, inflow=inflow)
        for name, value in {"fertility": fertility, "initial": initial, "until": until}.items():
            vars(self)[name] = None if value is None else as_rate(value, name)
        vars(self)["states"] = {name: as_state(state, f"states.{name}") for name, state in (states or {}).items()}

    def changed(self, **fields: Any) -> "Stage":
        return Stage(**vars(self) | fields)

    def motion(self) -> list[Rate]:
        """What moves an individual through the stage, and out of it."""
        changes = [state.change for state in self.states.values()]
        return [self.growth, self.mortality, *changes, *filter(None, [self.until])]

    def entry(self) -> list[Rate]:
        """What sets the states of those who enter."""
        return [state.birth for state in self.states.values() if state.birth]

    def founders(self) -> list[Rate]:
        """The initial density, and the initial states."""
        return list(filter(None, [self.initial, *(state.initial for state in self.states.values())]))


class Stock(NamedTuple):
    """Individuals added from outside to one stage, all alike. No formula here reads an individual."""

    stage: str
    number: Rate
    at: Rate  # their age or size
    states: Mapping[str, Rate]  # one for each state of the stage


class Event(NamedTuple):
    """What happens at an instant. Every formula reads the state just before it.

    So those who are culled still breed, and those who are born or stocked are neither culled nor reset.
    Events at one instant follow each other in the model's order.
    """

    times: tuple[Rate, ...]  # formulas of the parameters; in a seasonal model, modulo its period
    offspring: Mapping[str, Rate]  # by the parent's stage: newborns of its species for each individual
    survival: Mapping[str, Rate]  # by stage; a stage that is left out loses nobody
    states: Mapping[str, Mapping[str, Rate]]  # by stage and state: the new values
    environment: Mapping[str, Rate]  # the new values
    stock: tuple[Stock, ...]

    def on_individuals(self, stage: str) -> list[Rate]:
        """The formulas that are read for each individual of a stage."""
        weights = [each[stage] for each in (self.offspring, self.survival) if stage in each]
        return [*weights, *self.states.get(stage, {}).values()]

    def on_whole(self) -> Iterator[Rate]:
        """The formulas that are read once, from the environment and the totals."""
        yield from self.environment.values()
        for stock in self.stock:
            yield from (stock.number, stock.at, *stock.states.values())


class Hierarchy(NamedTuple):
    """What is felt at size x: `below` times the part of an integral under x, plus `above` times the rest."""

    integral: str
    below: RateLike = 0
    above: RateLike = 1


class Condition(NamedTuple):
    """A formula of the parameters that must hold, and what to say when it does not."""

    holds: Rate
    message: str


class Limits(NamedTuple):
    """The values a rate may take. Leaving them is an error if `strict`, and otherwise earns a warning."""

    low: float = 0.0
    high: float = math.inf
    rising: bool = False
    strict: bool = False
