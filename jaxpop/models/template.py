"""What the five models share: named rates with fixed arguments, and a starter study that supplies the defaults."""

import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from importlib.resources import files
from typing import TypedDict

from jaxpop.core.model import Condition, Limits, Model
from jaxpop.core.rate import Rate, RateLike, as_rate
from jaxpop.errors import InputError, suggest
from jaxpop.models._fields import Fields
from jaxpop.models._seasons import Events, Seasons, with_seasons

NON_NEGATIVE = Limits()
DENSITY = Limits(strict=True)

Option = str | bool


class Defaults(TypedDict):
    """The tables of a starter study that describe its model."""

    parameters: dict[str, float]
    rates: dict[str, RateLike]
    initial: dict[str, RateLike]


def formulas(**texts: RateLike) -> dict[str, Rate]:
    return {name: as_rate(text, name) for name, text in texts.items()}


def condition(holds: str, message: str) -> Condition:
    return Condition(as_rate(holds, "parameters"), message)


def starter(name: str) -> str:
    """The text of a commented study file."""
    return (files("jaxpop.models") / "starters" / f"{name}.toml").read_text(encoding="utf-8")


@dataclass(frozen=True)
class Template:
    """A family of models. `equations` gives the fields of the Model, from whether there is an initial state."""

    name: str
    summary: str
    structural: tuple[str, ...]
    rates: Mapping[str, tuple[str, ...]]  # the arguments of each
    initial: Mapping[str, str]  # the argument of each
    equations: Callable[..., Fields]
    optional: Mapping[str, RateLike] = field(default_factory=dict)
    limits: Mapping[str, Limits] = field(default_factory=dict)
    options: Mapping[str, Option] = field(default_factory=dict)

    def build(
        self,
        params: Mapping[str, float],
        rates: Mapping[str, RateLike],
        initial: Mapping[str, RateLike],
        *,
        seasons: Seasons | None = None,
        events: Events | None = None,
        **options: Option,
    ) -> Model:
        """The model with exactly these parameters, rates and initial densities, and any seasons and events."""
        rates = {**self.optional, **rates}
        self._require("rates", rates, self.rates)
        if initial:
            self._require("initial", initial, self.initial)
        for name in self.structural:
            if name not in params:
                raise InputError(
                    f"parameters.{name}: missing. The {self.name} model needs {', '.join(self.structural)}."
                )
        for name in options.keys() - self.options.keys():
            raise InputError(f"{name}: the {self.name} model has no such option. {suggest(name, self.options)}")
        given = {name: as_rate(rate, f"rates.{name}") for name, rate in rates.items()}
        given |= {name: as_rate(density, f"initial.{name}") for name, density in initial.items()}
        parts = self.equations(bool(initial), **{**self.options, **options})
        arguments = {name: (*own, "t") for name, own in self.rates.items()}
        parts |= {
            "name": self.name,
            "params": dict(params),
            "rates": {**given, **parts.get("rates", {})},
            "arguments": arguments | {name: (self.initial[name],) for name in initial},
            "limits": dict.fromkeys(self.rates, NON_NEGATIVE) | dict.fromkeys(initial, DENSITY) | dict(self.limits),
        }
        return Model(**with_seasons(parts, seasons, events))

    def defaults(self) -> Defaults:
        study = tomllib.loads(starter(self.name))
        return Defaults(parameters=study["parameters"], rates=study["rates"], initial=study["initial"])

    def example(
        self,
        params: Mapping[str, float] | None,
        replacements: Mapping[str, RateLike],
        seasons: Seasons | None,
        events: Events | None,
        **options: Option,
    ) -> Model:
        """The model of the starter study, with some parameters, rates and initial densities replaced."""
        study = self.defaults()
        for name in replacements.keys() - {*self.rates, *self.initial}:
            raise InputError(
                f"the {self.name} model has no rate '{name}'. {suggest(name, [*self.rates, *self.initial])}"
            )
        rates = study["rates"] | {name: rate for name, rate in replacements.items() if name in self.rates}
        initial = study["initial"] | {name: rate for name, rate in replacements.items() if name in self.initial}
        model = self.build(
            study["parameters"] | dict(params or {}), rates, initial, seasons=seasons, events=events, **options
        )
        used = model.reads(*model.every_rate())
        for name in (params or {}).keys() - used - study["parameters"].keys():
            raise InputError(f"no rate uses the parameter '{name}'. {suggest(name, used & model.params.keys())}")
        kept = {name: value for name, value in model.params.items() if name in used or name in (params or {})}
        return replace(model, params=kept)

    def _require(self, table: str, given: Mapping[str, RateLike], expected: Mapping[str, Iterable[str]]) -> None:
        for name in given:
            if name not in expected:
                raise InputError(f"{table}.{name}: the {self.name} model has no such entry. {suggest(name, expected)}")
        for name, arguments in expected.items():
            if name not in given:
                raise InputError(f"{table}.{name}: missing. Give it as a formula of {', '.join(arguments)}.")
