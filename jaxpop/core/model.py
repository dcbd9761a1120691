"""The general model: stages of transport, coupled through integrals, births and an environment."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import jax

from jaxpop.core import names as naming
from jaxpop.core.breaks import find_breaks, has_moving_jump
from jaxpop.core.definition import Definition
from jaxpop.core.parts import Condition, Event, Given, Hierarchy, Limits, Params, Stage, State, Stock
from jaxpop.core.rate import Rate, RateLike, as_rate, from_tree
from jaxpop.core.thresholds import Thresholds, find_thresholds
from jaxpop.errors import InputError, suggest

__all__ = ["Condition", "Event", "Given", "Hierarchy", "Limits", "Model", "Params", "Stage", "State", "Stock"]


@dataclass(frozen=True, eq=False, repr=False)
class Model(Definition):
    """An immutable description of a population. The functions of `jaxpop.models` build one.

    Its public members are `name`, `params`, `outputs` and `replace`. The constructor and the rest may change.
    """

    def __post_init__(self) -> None:
        vars(self)["params"] = naming.numbers(self.params)
        for name, hierarchy in self.hierarchies.items():
            if isinstance(hierarchy, Mapping | str):
                example = 'jaxpop.Hierarchy("P", below=0, above=1)'
                raise InputError(f"hierarchy.{name}: give a Hierarchy, such as {example}.")
        vars(self)["hierarchies"] = {
            name: Hierarchy(integral, as_rate(below, f"hierarchy.{name}"), as_rate(above, f"hierarchy.{name}"))
            for name, (integral, below, above) in self.hierarchies.items()
        }
        if not self.densities:
            vars(self)["densities"] = {name: {name: as_rate(1, name)} for name in self.stages}
        naming.check(self)
        _ = self.breaks, self.initial_breaks  # an undeclared jump is refused now, not at first use
        if self.hierarchies and self.tracks_individuals:
            raise InputError(
                f"hierarchy.{next(iter(self.hierarchies))}: a hierarchy cannot be combined with states, `until` or a "
                "threshold that moves. Use an integral in its place, or smooth the threshold with tanh."
            )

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
        states = {name: state for stage in reversed(list(self.stages.values())) for name, state in stage.states.items()}
        lines += [f"  d{name}/dt = {state.change}, from {state.birth}" for name, state in states.items()]
        lines += [f"  period {self.period}"] * bool(self.period)
        lines += [f"  {name} at {', '.join(map(str, event.times))}" for name, event in self.events.items()]
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, object]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """What a trajectory or an equilibrium reports."""
        return tuple(dict.fromkeys(["births", *self.births, *self.totals]))

    def require_parameter(self, name: object, key: str = "") -> None:
        if not isinstance(name, str) or name not in self.params:
            message = f"the model has no parameter {name!r}. {suggest(str(name), self.params)}"
            raise InputError(f"{key}: {message}" if key else message)

    @cached_property
    def feedback(self) -> tuple[str, ...]:
        """The integrals that shape an individual's life: its growth, mortality, states and thresholds."""
        felt = self.reads(*(rate for stage in self.stages.values() for rate in (*stage.motion(), *stage.entry())))
        if self.tracks_individuals:
            felt |= self.reads(*(each.gap for thresholds in self.thresholds.values() for each in thresholds.each))
            felt |= self.peak_movers
        for name in felt & self.hierarchies.keys():
            felt |= self.reads(*self.integrals[self.hierarchies[name].integral].values())
        return tuple(name for name in self.integrals if name in felt)

    @cached_property
    def tracks_individuals(self) -> bool:
        """Whether only a solver that follows individuals will do: there are states, or places that no mesh can know."""
        has_moving_peak = bool(self.peak_movers - {"t"}) and not self.hierarchies
        return has_moving_peak or any(
            stage.states or stage.until or has_moving_jump(self, stage.variable, *self.rates_along(name))
            for name, stage in self.stages.items()
        )

    @cached_property
    def thresholds(self) -> dict[str, Thresholds]:
        """For each stage, where its rates jump or kink other than at its `breaks`."""
        return {name: find_thresholds(self, name, with_breaks=False) for name in self.stages}

    @cached_property
    def all_thresholds(self) -> dict[str, Thresholds]:
        """The same, together with the comparisons, kinks and table rows that make `breaks`."""
        return {name: find_thresholds(self, name, with_breaks=True) for name in self.stages}

    def felt_hierarchies(self, stage: str) -> tuple[str, ...]:
        felt = self.reads(self.stages[stage].growth, self.stages[stage].mortality)
        return tuple(name for name in self.hierarchies if name in felt)

    def growth_jumps(self, stage: str) -> bool:
        return bool(find_breaks(self, self.stages[stage].variable, self.stages[stage].growth, may_move=True))

    @cached_property
    def depends_on_time(self) -> bool:
        return bool(self.events) or "t" in self.reads(*self.dynamics())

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
            inner = find_breaks(self, stage.variable, *self.rates_along(name), may_move=self.name == "custom")
            found[name] = tuple(at for at in inner if at.text not in (stage.start.text, stage.end.text))
            found[name] += self.shoulders.get(name, ())
        return found

    @cached_property
    def initial_breaks(self) -> dict[str, tuple[Rate, ...]]:
        return {name: find_breaks(self, stage.variable, *stage.founders()) for name, stage in self.stages.items()}

    @cached_property
    def steady(self) -> "Model":
        """The model with stages merged that differ only in their initial state, and so agree at equilibrium."""
        if self.events or self.tracks_individuals or self.shoulders:
            return self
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
