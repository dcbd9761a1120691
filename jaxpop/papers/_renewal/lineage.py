"""A chain of stages laid end to end by age since birth: the kernels and forcing terms of a renewal equation.

With the hazard H, an integral of weight w has the kernel w(a) exp(−H(a)). Founders of density p0 add the forcing
∫ w(a) p0(a − t) exp(H(a − t) − H(a)) da, over the ages above t.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxpop.core.model import Model, Params
from jaxpop.errors import InputError
from jaxpop.numerics.gauss import gauss
from jaxpop.papers._renewal.fixed_rates import StageRates
from jaxpop.papers._shared.piecewise import tabulate
from jaxpop.papers._shared.resolved_life import RULE, Diverges, resolve

_RULE = gauss(12)
_NEWTON_STEPS = 5  # from an age to its position, starting at an interpolated one
_FOUNDERS_LEFT_OUT = 1e-13  # the share of them who may be older than an endless range is cut at
_NEGLIGIBLE_LOSS = 60  # e-folds of survival, past which nobody counts
# In e-folds. A quadrature is exact enough across the first, and is not cut past the last.
_LOSS_A_PANEL, _MOST_LOSS = 5, 200
_DEADLY = 1e9  # mortality × age that kills at once. More would swamp differences of the hazard
_NARROWEST = 1e-7  # relative to its position: a narrower panel adds work to the forcing, and no accuracy
_INSIDE = 1 - 1e-15  # a position stays just short of its stage's end
_PAIRS_AT_ONCE = 20_000  # of a time and a mark, which bounds the memory of the forcing


class Clock:
    """The time spent in a stage, against the position in it, as far as anyone gets by the horizon."""

    def __init__(self, stage: StageRates, horizon: float) -> None:
        self.stage = stage
        self.edges = stage.edges if np.isfinite(stage.length) else self._finite_edges(horizon)
        self._pace = tabulate(lambda x: 1 / stage.rates(x)["growth"], self.edges).columns(0)
        self.age = self._pace.integral()
        self.duration = float(self.age(self.edges[-1]))

    def position(self, age: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
        marks = self._pace.marks
        known = np.union1d(marks, marks[:-1, None] + np.diff(marks)[:, None] * RULE.nodes)
        x = np.interp(age, self.age(known), known)
        for _ in range(_NEWTON_STEPS):
            x = np.clip(x - (self.age(x) - age) / self._pace(x), 0, marks[-1] * _INSIDE)
        return x

    def _finite_edges(self, horizon: float) -> Float[np.ndarray, " edge"]:
        """Only a stage structured by age can be endless here."""
        rates, breaks = self.stage.rates, self.stage.edges[:-1]
        try:
            life = resolve(lambda x: {"p": rates(x)["founders"]}, self.stage.edges, lambda life: [life["p"]])
        except Diverges:
            raise InputError("initial: the density has no finite total. Let it fall off with age.") from None
        counted = life.at_marks(life["p"])
        oldest = max(life.marks[np.argmax(counted >= counted[-1] * (1 - _FOUNDERS_LEFT_OUT))], breaks[-1])
        ages = oldest + np.geomspace(1e-9 * horizon, horizon, 1024)
        dead = np.cumsum(rates(ages[:-1])["mortality"] * np.diff(ages)) > _NEGLIGIBLE_LOSS
        end = ages[1 + dead.argmax()] if dead.any() else ages[-1]
        return np.union1d(breaks, [*life.marks[life.marks < end], end])


class Lineage:
    """Everyone who enters one first stage. Weights come in the order of `names`."""

    def __init__(self, model: Model, params: Params, first: str, names: tuple[str, ...], horizon: float) -> None:
        chain = [first]
        for name in chain:
            chain += model.successors(name)
        self._names = names
        self._clocks = [Clock(StageRates(model, params, name), horizon) for name in chain]
        self._entries = np.cumsum([0, *(clock.duration for clock in self._clocks)])
        self.share, self.end = self._clocks[0].stage.share, self._entries[-1]

        def ages(edges_in: list[Float[np.ndarray, " edge"]]) -> Float[np.ndarray, " age"]:
            inner = zip(self._entries, self._clocks, edges_in, strict=False)
            return np.concatenate([*(at + clock.age(x[:-1]) for at, clock, x in inner), [self.end]])

        self.breaks = ages([clock.stage.edges for clock in self._clocks])
        edges = ages([clock.edges for clock in self._clocks])
        even = np.linspace(0, self.end, 9)  # each becomes an edge, unless one lies within a quarter of their spacing
        edges = np.union1d(edges, even[abs(even[:, None] - edges).min(1) > self.end / 32])
        table = tabulate(self._rates, edges, largest=np.append(1, np.full(len(names) + 1, np.inf)))
        self.hazard = table.columns(0).integral()
        self._founders, self._weights = table.columns(1), table.columns(slice(2, None))
        fine = np.union1d(table.marks, np.linspace(0, self.end, 1000))
        losses = np.maximum.accumulate(self.hazard(fine))
        levels = np.interp(np.arange(_LOSS_A_PANEL, min(losses[-1], _MOST_LOSS), _LOSS_A_PANEL), losses, fine)
        self.marks = np.union1d(table.marks, levels)  # between them every integrand is smooth and mild

    def _rates(self, age: Float[np.ndarray, " age"]) -> Float[np.ndarray, "age column"]:
        found = np.zeros((age.size, 2 + len(self._names)))
        for clock, (entry, leaving) in zip(self._clocks, pairwise(self._entries), strict=True):
            if (inside := (entry <= age) & (age <= leaving)).any():
                rates = {"P": np.ones(inside.sum())} | clock.stage.rates(clock.position(age[inside] - entry))
                mortality = np.minimum(rates["mortality"], _DEADLY / age[inside])
                columns = [mortality, rates["founders"] * rates["growth"], *(rates[name] for name in self._names)]
                found[inside] = np.stack(columns, 1)
        return found

    def kernels(self, age: Float[np.ndarray, "*age"]) -> Float[np.ndarray, "*age integral"]:
        """What one birth adds to each integral at some age."""
        return self._weights(age) * (self.share * np.exp(-self.hazard(age)) * (age < self.end))[..., None]

    def founders(
        self, age: Float[np.ndarray, "*#age"], time: Float[np.ndarray, "*#age"] | float
    ) -> Float[np.ndarray, "*#age"]:
        """The density by age of those who were there at time 0, at ages from `time` to the end."""
        return self._founders(age - time) * np.exp(self.hazard(age - time) - self.hazard(age))

    def forcing(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time integral"]:
        """What those who were there at time 0 add to each integral."""
        wide = np.diff(self.marks, append=np.inf) > _NARROWEST * self.marks
        marks = np.union1d(self.marks[wide], self.breaks)
        found = np.zeros((times.size, len(self._names)))
        for rows in np.array_split(np.arange(times.size), 1 + times.size * marks.size // _PAIRS_AT_ONCE):
            now = times[rows, None]
            edges = np.sort(np.clip(np.hstack([marks + now, marks + 0 * now]), now, np.maximum(self.end, now)))
            row, panel = np.nonzero(np.diff(edges))
            width = np.diff(edges)[row, panel, None]
            ages = edges[row, panel, None] + width * _RULE.nodes
            numbers = self.founders(ages, now[row]) * width * _RULE.weights
            np.add.at(found, rows[row], np.einsum("pn,pnk->pk", numbers, self._weights(ages)))
        return found
