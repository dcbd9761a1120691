"""A Model while it is put together."""

from collections.abc import Callable, Mapping
from typing import TypedDict

from jaxpop.core.model import Condition, Event, Hierarchy, Limits, Model, Params, Stage
from jaxpop.core.parts import StagesByNode
from jaxpop.core.rate import Rate


class Fields(TypedDict, total=False):
    """Some of the fields of `Definition`, which says what they mean."""

    name: str
    params: Params
    stages: Mapping[str, Stage]
    integrals: Mapping[str, Mapping[str, Rate]]
    births: Mapping[str, Rate]
    totals: tuple[str, ...]
    rates: Mapping[str, Rate]
    hierarchies: Mapping[str, Hierarchy]
    environment: Mapping[str, Rate]
    initial: Mapping[str, Rate]
    densities: Mapping[str, Mapping[str, Rate]]
    ideal_births: Rate | None
    parents: Mapping[str, tuple[str, ...]]
    arguments: Mapping[str, tuple[str, ...]]
    conditions: tuple[Condition, ...]
    limits: Mapping[str, Limits]
    initial_doubt: Callable[[Model, Params], str] | None
    period: Rate | None
    events: Mapping[str, Event]
    birth_distributions: tuple[StagesByNode, ...]
