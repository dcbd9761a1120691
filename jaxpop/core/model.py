"""The general model: stages of transport, coupled through integrals, births and an environment."""

import ast
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax

from jaxpop.core import names as naming
from jaxpop.core.breaks import find_breaks
from jaxpop.core.rate import Rate, RateLike, as_rate, from_tree
from jaxpop.errors import InputError, suggest

Params = dict[str, Any]
Given = Mapping[str, Any] | None  # values that replace some or all of a model's own


@dataclass(frozen=True, eq=False)
class Stage:
    """Individuals who move along one variable: ∂p/∂t + ∂(growth p)/∂x = −mortality p.

    `inflow` names what enters at `start`: a birth flux, or an earlier stage, whose outflow it then is.
    The stage receives the fraction `share` of it.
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
    ) -> None:
        given = {"start": start, "end": end, "growth": growth, "mortality": mortality, "share": share}
        vars(self).update({name: as_rate(value, name) for name, value in given.items()})
        vars(self).update(variable=variable, inflow=inflow)
        for name, value in {"fertility": fertility, "initial": initial}.items():
            vars(self)[name] = None if value is None else as_rate(value, name)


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


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An immutable description of a population. The functions of `jaxpop.models` build one.

    Its public members are `name`, `params`, `outputs` and `replace`. The constructor and the rest may change.
    All names share one namespace: parameters, rates, integrals, births, hierarchies and environment variables.
    """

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
    initial_doubt: Callable[["Model", Params], str] | None = None  # why a run would not start as given; or ""

    def __post_init__(self) -> None:
        vars(self)["params"] = naming.numbers(self.params)
        vars(self)["hierarchies"] = {
            name: Hierarchy(integral, as_rate(below, f"hierarchy.{name}"), as_rate(above, f"hierarchy.{name}"))
            for name, (integral, below, above) in self.hierarchies.items()
        }
        if not self.densities:
            vars(self)["densities"] = {name: {name: as_rate(1, name)} for name in self.stages}
        naming.check(self)
        _ = self.breaks, self.initial_breaks, self.time_breaks  # an undeclared jump is refused now, not at first use

    def replace(self, params: Mapping[str, float] | None = None, **rates: RateLike) -> "Model":
        """A copy with some parameters changed or added, and some rates replaced."""
        for name in rates.keys() - self.rates.keys():
            raise InputError(f"the model has no rate '{name}'. {suggest(name, self.arguments or self.rates)}")
        changed = {name: as_rate(value, self.rates[name].key) for name, value in rates.items()}
        model = replace(self, params={**self.params, **(params or {})}, rates={**self.rates, **changed})
        for name in model.params.keys() - self.params.keys() - model.reads(*model.every_rate()):
            self.require_parameter(name)
        return model

    def __repr__(self) -> str:
        lines = [f"{self.name} model with totals {', '.join(self.totals)}"]
        lines += [f"  {name} = {value:g}" for name, value in self.params.items()]
        lines += [f"  {name} = {self.rates[name]}" for name in self.arguments or self.rates if name in self.rates]
        lines += [f"  d{name}/dt = {change}" for name, change in self.environment.items()]
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """What a trajectory or an equilibrium reports."""
        return tuple(dict.fromkeys(["births", *self.births, *self.totals]))

    def dynamics(self) -> Iterator[Rate]:
        """The rates from which the model's equations start."""
        for stage in self.stages.values():
            yield from (stage.start, stage.end, stage.growth, stage.mortality, stage.share)
        for weights in self.integrals.values():
            yield from weights.values()
        yield from (*self.births.values(), *self.environment.values())
        yield from (self.rates[name] for name in self.totals if name in self.rates)

    def rates_along(self, stage: str, initial: bool = False) -> list[Rate]:
        """What is read over a stage's range: its growth, mortality and weights, and if asked its initial density."""
        own = self.stages[stage]
        weights = [each[stage] for each in self.integrals.values() if stage in each]
        return [own.growth, own.mortality, *weights, *([own.initial] if initial and own.initial else [])]

    def require_parameter(self, name: Any, key: str = "") -> None:
        if not isinstance(name, str) or name not in self.params:
            message = f"the model has no parameter {name!r}. {suggest(str(name), self.params)}"
            raise InputError(f"{key}: {message}" if key else message)

    def every_rate(self) -> Iterator[Rate]:
        yield from (*self.dynamics(), *self.rates.values(), *self.initial.values())
        yield from (stage.initial for stage in self.stages.values() if stage.initial)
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
    def local_names(self) -> frozenset[str]:
        """The names whose value differs from one individual to another."""
        local = {stage.variable for stage in self.stages.values()} | self.hierarchies.keys()
        return frozenset(local | {name for name, rate in self.rates.items() if self.reads(rate) & local})

    @cached_property
    def feedback(self) -> tuple[str, ...]:
        """The integrals that growth or mortality depends on."""
        felt = self.reads(*(rate for stage in self.stages.values() for rate in (stage.growth, stage.mortality)))
        for name in felt & self.hierarchies.keys():
            felt |= self.reads(*self.integrals[self.hierarchies[name].integral].values())
        return tuple(name for name in self.integrals if name in felt)

    def felt_hierarchies(self, stage: str) -> tuple[str, ...]:
        felt = self.reads(self.stages[stage].growth, self.stages[stage].mortality)
        return tuple(name for name in self.hierarchies if name in felt)

    def growth_jumps(self, stage: str) -> bool:
        return bool(find_breaks(self, self.stages[stage].variable, self.stages[stage].growth))

    def successors(self, stage: str) -> list[str]:
        return [name for name, other in self.stages.items() if other.inflow == stage]

    def species_of(self, stage: str) -> str:
        """The birth flux that a stage descends from."""
        inflow = self.stages[stage].inflow
        return inflow if inflow in self.births else self.species_of(inflow)

    @cached_property
    def depends_on_time(self) -> bool:
        return "t" in self.reads(*self.dynamics())

    @cached_property
    def unbounded(self) -> frozenset[str]:
        """The stages with no largest age or size. Solvers are compiled for one case or the other."""
        return self.unbounded_at(self.params)

    def unbounded_at(self, params: Params) -> frozenset[str]:
        with jax.core.eval_context():
            return frozenset(name for name, stage in self.stages.items() if float(stage.end(params)) == math.inf)

    @cached_property
    def breaks(self) -> dict[str, tuple[Rate, ...]]:
        """For each stage, where its rates and weights jump or kink."""
        found = {}
        for name, stage in self.stages.items():
            inner = find_breaks(self, stage.variable, *self.rates_along(name))
            found[name] = tuple(at for at in inner if at.text not in (stage.start.text, stage.end.text))
        return found

    @cached_property
    def initial_breaks(self) -> dict[str, tuple[Rate, ...]]:
        return {
            name: find_breaks(self, stage.variable, stage.initial) if stage.initial else ()
            for name, stage in self.stages.items()
        }

    @cached_property
    def time_breaks(self) -> tuple[Rate, ...]:
        return find_breaks(self, "t", *self.dynamics())

    @cached_property
    def steady(self) -> "Model":
        """The model with stages merged that differ only in their initial state, and so agree at equilibrium."""
        first: dict[tuple, str] = {}
        twin = {}
        for name, stage in self.stages.items():
            rates = (stage.start, stage.end, stage.growth, stage.mortality, stage.share)
            alike = all(rate.tree and not rate.tables and not rate.breaks for rate in rates)
            key = (stage.variable, stage.inflow, *(rate.text for rate in rates)) if alike else (name,)
            twin[name] = name if self.successors(name) or self.hierarchies else first.setdefault(key, name)
        if len(set(twin.values())) == len(twin):
            return self

        def merge(weights: Mapping[str, Rate]) -> dict[str, Rate]:
            merged: dict[str, Rate] = {}
            for name, weight in weights.items():
                merged[twin[name]] = _add(merged[twin[name]], weight) if twin[name] in merged else weight
            return merged

        sums = [
            weight for group in (self.integrals, self.densities) for each in group.values() for weight in each.values()
        ]
        if not all(weight.tree and not weight.breaks for weight in sums):
            return self
        return replace(
            self,
            stages={name: stage for name, stage in self.stages.items() if twin[name] == name},
            integrals={name: merge(weights) for name, weights in self.integrals.items()},
            densities={name: merge(weights) for name, weights in self.densities.items()},
        )


def _add(one: Rate, other: Rate) -> Rate:
    assert one.tree and other.tree
    return from_tree(ast.BinOp(one.tree, ast.Add(), other.tree), {**one.tables, **other.tables}, one.key)
