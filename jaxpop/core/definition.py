"""A model's equations as plain data, and which names each of them uses. `Model` adds the checks."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from jaxpop.core.parts import Condition, Event, Hierarchy, Limits, Params, Stage, StagesByNode
from jaxpop.core.rate import Rate


@dataclass(frozen=True, eq=False, repr=False)
class Definition:
    """All names share one namespace: parameters, states, rates, integrals, births, hierarchies and the environment."""

    name: str
    params: Params
    stages: Mapping[str, Stage]
    integrals: Mapping[str, Mapping[str, Rate]]  # a weight for each stage that counts
    births: Mapping[str, Rate]  # one flux of newborns a species
    totals: tuple[str, ...]  # the integrals, rates and environment variables that results report
    rates: Mapping[str, Rate] = field(default_factory=dict)
    hierarchies: Mapping[str, Hierarchy] = field(default_factory=dict)
    environment: Mapping[str, Rate] = field(default_factory=dict)  # right-hand sides of ODEs
    initial: Mapping[str, Rate] = field(default_factory=dict)  # of the environment
    densities: Mapping[str, Mapping[str, Rate]] = field(default_factory=dict)  # reported as weighted stages
    ideal_births: Rate | None = None  # with unlimited mates; by default the births, linearised at extinction
    parents: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # a flux's integrals that pass on genes
    arguments: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # what a rate may use beside parameters
    conditions: tuple[Condition, ...] = ()
    limits: Mapping[str, Limits] = field(default_factory=dict)
    initial_doubt: Callable[[Any, Params], str] | None = None  # why a run would not start as given; or ""
    period: Rate | None = None  # of the seasons, with which every rate and event repeats
    events: Mapping[str, Event] = field(default_factory=dict)
    birth_distributions: tuple[StagesByNode, ...] = ()
    shoulders: Mapping[str, tuple[Rate, ...]] = field(default_factory=dict)  # by stage: the breaks that `peaks` adds
    has_narrow_founders: bool = False  # at some of the parameters that `peaks` has looked at
    peak_movers: frozenset[str] = frozenset()  # the names that move a narrow peak along age or size there

    def dynamics(self) -> Iterator[Rate]:
        """The rates from which the model's equations start."""
        for stage in self.stages.values():
            yield from (stage.start, stage.end, *stage.motion(), *stage.entry(), stage.share)
        for weights in self.integrals.values():
            yield from weights.values()
        yield from (*self.births.values(), *self.environment.values())
        yield from (self.rates[name] for name in self.totals if name in self.rates)

    def seasonal_rates(self) -> Iterator[Rate]:
        """The period, and every formula of every event."""
        yield from filter(None, [self.period])
        for event in self.events.values():
            yield from (*event.times, *event.on_whole())
            yield from (rate for stage in self.stages for rate in event.on_individuals(stage))

    def rates_along(self, stage: str, initial: bool = False) -> list[Rate]:
        """What is read over a stage's range: its motion, weights and events, and if asked its founders."""
        own = self.stages[stage]
        weights = [each[stage] for each in self.integrals.values() if stage in each]
        pulses = [rate for event in self.events.values() for rate in event.on_individuals(stage)]
        return [*own.motion(), *weights, *pulses, *(own.founders() if initial else [])]

    def every_rate(self) -> Iterator[Rate]:
        yield from (*self.dynamics(), *self.seasonal_rates(), *self.rates.values(), *self.initial.values())
        yield from (rate for stage in self.stages.values() for rate in stage.founders())
        yield from (condition.holds for condition in self.conditions)
        yield from filter(None, [self.ideal_births])

    def behind(self, *rates: Rate) -> list[Rate]:
        """These rates, and the named rates and hierarchy factors that they use, however indirectly."""
        found = list(dict.fromkeys(rates))
        for rate in found:
            for name in rate.names:
                used: Iterable[Any] = [self.rates[name]] if name in self.rates else self.hierarchies.get(name, [0])[1:]
                found += [other for other in used if other not in found]
        return found

    def reads(self, *rates: Rate) -> set[str]:
        """The names that these rates use, looking through named rates but not into integrals."""
        every = [(rate, *(rate.breaks or ()), *rate.time_breaks) for rate in self.behind(*rates)]
        found = {name for group in every for rate in group for name in rate.names}
        return found | {self.hierarchies[name].integral for name in found & self.hierarchies.keys()}

    def needs(self, *rates: Rate) -> set[str]:
        """The names that these rates use, looking into integrals and births as well."""
        found = self.reads(*rates)
        while True:
            deeper = [weight for name in found & self.integrals.keys() for weight in self.integrals[name].values()]
            deeper += [self.births[name] for name in found & self.births.keys()]
            if found >= (more := self.reads(*deeper)):
                return found
            found |= more

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for stage in self.stages.values() for name in stage.states))

    @cached_property
    def local_names(self) -> frozenset[str]:
        """The names whose value differs from one individual to another."""
        local = {stage.variable for stage in self.stages.values()} | self.hierarchies.keys() | {*self.state_names}
        return frozenset(local | {name for name, rate in self.rates.items() if self.reads(rate) & local})

    def successors(self, stage: str) -> list[str]:
        return [name for name, other in self.stages.items() if other.inflow == stage]

    def species_of(self, stage: str) -> str:
        """The birth flux that a stage descends from."""
        inflow = self.stages[stage].inflow
        return inflow if inflow in self.births else self.species_of(inflow)
