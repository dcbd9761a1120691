"""The free parameters. A search sees each as a number from 0 to 1, between its bounds, on a linear or a log scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.calibration import checks
from jaxpop.core.model import Model, Params
from jaxpop.errors import InputError

Points = Float[np.ndarray, "point free"]  # in the unit box


class Prior(NamedTuple):
    likelihood: str
    centre: float
    sd: float


class Free(NamedTuple):
    label: str  # as results name it
    parameter: str
    replicate: int | None  # the one it applies to, or None for all
    low: float
    high: float
    log: bool
    prior: Prior | None


class Box:
    """Takes points of the unit box to the values of the free parameters."""

    def __init__(self, free: Sequence[Free]) -> None:
        self.free = tuple(free)
        self.labels = [each.label for each in free]
        self.parameters = tuple(dict.fromkeys(each.parameter for each in free))
        self.low, self.high = np.array([(each.low, each.high) for each in free]).T
        self._log = np.array([each.log for each in free])
        self._origin = self._scaled(self.low)
        self._width = self._scaled(self.high) - self._origin

    def __len__(self) -> int:
        return len(self.free)

    def _scaled(self, values: Float[np.ndarray, " free"]) -> Float[np.ndarray, " free"]:
        return np.where(self._log, np.log(np.where(self._log, values, 1)), values)

    def values(self, points: Float[np.ndarray, "*point free"]) -> Float[np.ndarray, "*point free"]:
        scaled = self._origin + self._width * points
        values = np.where(self._log, np.exp(np.where(self._log, scaled, 0)), scaled)
        return np.where(points <= 0, self.low, np.where(points >= 1, self.high, values))

    def derivatives(self, points: Float[np.ndarray, "*point free"]) -> Float[np.ndarray, "*point free"]:
        """The derivative of each value by its own coordinate."""
        return self._width * np.where(self._log, self.values(points), 1)

    def point(self, params: Params) -> Float[np.ndarray, " free"]:
        """The point nearest to some parameters."""
        values = np.clip([float(params[each.parameter]) for each in self.free], self.low, self.high)
        return np.clip((self._scaled(values) - self._origin) / self._width, 0, 1)

    def selection(self, replicates: int) -> Float[np.ndarray, "replicate parameter free"]:
        """1 where a free parameter gives a model's parameter its value."""
        chosen = np.zeros((replicates, len(self.parameters), len(self)))
        for index, each in enumerate(self.free):
            rows = slice(None) if each.replicate is None else each.replicate
            chosen[rows, self.parameters.index(each.parameter), index] = 1
        return chosen


def replicate_label(parameter: str, replicate: str) -> str:
    return f"{parameter}[{replicate}]"


def free_parameters(model: Model, free: object, replicates: Sequence[str]) -> Box:
    found = []
    used = model.reads(*model.every_rate())
    for name, entry in checks.entries(free, "fit.free", "b = [1, 40]").items():
        key = f"fit.free.{name}"
        model.require_parameter(name, key)
        if name not in used:
            raise InputError(f"{key}: no formula uses '{name}', so no data can tell its value. Use it, or remove it.")
        if np.isinf(model.params[name]):
            raise InputError(f"{key}: the model has {name} = inf. To estimate it, give it a finite value first.")
        one, each = read_free(name, entry)
        if each and replicates == ("",):
            raise InputError(f"{key}.each: the data have no replicates. Name their column with fit.replicate.")
        own = [one._replace(label=replicate_label(name, label), replicate=i) for i, label in enumerate(replicates)]
        found += own if each else [one]
    if not found:
        raise InputError("fit.free: no parameter is free. Give each one to estimate its bounds, as in b = [1, 40].")
    return Box(found)


def read_free(name: str, entry: object) -> tuple[Free, bool]:
    """One entry of `free`, and whether each replicate has its own value."""
    key = f"fit.free.{name}"
    given = checks.options(entry, key, ("bounds", "log", "prior", "each"))
    low, high = checks.pair(given["bounds"], key, "[low, high]")
    if low >= high:
        raise InputError(f"{key}: the lower bound {low:g} must be below the upper bound {high:g}.")
    log = checks.flag(given.get("log", low > 0), f"{key}.log")
    prior = _prior(given["prior"], f"{key}.prior") if "prior" in given else None
    takes_logarithm = log or (prior and prior.likelihood == "lognormal")
    if low <= 0 and takes_logarithm:
        needs = "a log scale" if log else "a lognormal prior"
        raise InputError(f"{key}: {needs} needs a positive lower bound, not {low:g}.")
    return Free(name, name, None, low, high, log, prior), checks.flag(given.get("each", False), f"{key}.each")


def _prior(entry: object, key: str) -> Prior:
    if not isinstance(entry, Mapping) or len(entry) != 1:
        raise InputError(f"{key}: give either {{ normal = [mean, sd] }} or {{ lognormal = [median, sd] }}.")
    ((kind, numbers),) = entry.items()
    checks.choice(kind, key, ("normal", "lognormal"))
    centre, sd = checks.pair(numbers, f"{key}.{kind}", "[mean, sd]" if kind == "normal" else "[median, sd]")
    checks.number(centre, f"{key}.{kind}", positive=kind == "lognormal")
    return Prior(kind, centre, checks.number(sd, f"{key}.{kind}", positive=True))
