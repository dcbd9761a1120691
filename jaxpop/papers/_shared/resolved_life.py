"""One life in a frozen environment, on Gauss panels that are split until polynomials resolve every integrand."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.polynomial import legendre

from jaxpop.core.model import Params
from jaxpop.core.rate import Rate
from jaxpop.errors import InputError, SolverError
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.gauss import gauss
from jaxpop.status import Status

RULE = gauss(16)
_CHUNK = 1024
_MAX_PANELS = 20_000

Rates = Callable[[np.ndarray], dict[str, np.ndarray]]


class Diverges(SolverError):
    """An integral over an infinite range has no finite value."""


def evaluator(kernel: Callable, static: Any, given: Mapping[str, Any]) -> Rates:
    """kernel(static, given, x) at any positions, compiled once, and in double precision whatever JAX is set to."""
    doubles = {name: np.asarray(value, np.float64) for name, value in given.items()}

    def rates(x: np.ndarray) -> dict[str, np.ndarray]:
        chunks = np.resize(np.asarray(x, np.float64), (-(-x.size // _CHUNK), _CHUNK))
        with jax.enable_x64(True):
            parts = [HOST.call(kernel, static, doubles, chunk) for chunk in chunks]
        return {name: np.concatenate([part[name] for part in parts])[: x.size].reshape(x.shape) for name in parts[0]}

    return rates


def _positions(breaks: tuple[Rate, ...], params: Params) -> list:
    return [at(params) for at in breaks]


def edges_of(breaks: Iterable[Rate], params: Params, end: float, extra: Iterable[float] = ()) -> np.ndarray:
    """0, the breaks that lie inside the range, and its end."""
    with jax.enable_x64(True):
        inner = HOST.call(_positions, tuple(breaks), {name: np.float64(value) for name, value in params.items()})
    return np.unique([0.0, float(end), *(float(at) for at in (*inner, *extra) if 0 < at < end)])


@dataclass(frozen=True)
class Life:
    """Arrays over (panel, node). `life["fertility"]` is a rate there."""

    marks: np.ndarray  # the ends of the panels
    rates: Rates

    @cached_property
    def width(self) -> np.ndarray:
        return np.diff(self.marks)[:, None]

    @cached_property
    def x(self) -> np.ndarray:
        return self.marks[:-1, None] + self.width * RULE.nodes

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        return {"growth": np.ones_like(self.x), "mortality": np.zeros_like(self.x)} | self.rates(self.x)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._values[name]

    @cached_property
    def age(self) -> np.ndarray:
        return self.cumulative(1 / self["growth"])

    @cached_property
    def hazard(self) -> np.ndarray:
        return self.cumulative(self["mortality"] / self["growth"])

    def density(self, discount: complex = 0.0) -> np.ndarray:
        """Of a unit inflow, with each individual discounted by its age."""
        return np.exp(-self.hazard - discount * self.age) / self["growth"]

    def by_panel(self, integrand: np.ndarray) -> np.ndarray:
        return (integrand * self.width) @ RULE.weights

    def total(self, integrand: np.ndarray) -> Any:
        return self.by_panel(integrand).sum(-1)

    def at_marks(self, integrand: np.ndarray) -> np.ndarray:
        """The integral from 0 to each end of a panel."""
        return np.append(0, np.cumsum(self.by_panel(integrand)))

    def cumulative(self, integrand: np.ndarray) -> np.ndarray:
        """The integral from 0 to each node."""
        return self.at_marks(integrand)[:-1, None] + (integrand * self.width) @ RULE.integral.T

    def delayed(self, source: np.ndarray, root: complex, start: complex = 0.0) -> np.ndarray:
        """The density of a unit inflow, times a sum over each past: `start` at birth, and `source` a unit of size.

        The past is discounted at the rate `root`.
        """
        ages, losses = self.at_marks(1 / self["growth"]), self.at_marks(self["mortality"] / self["growth"])
        # The sum is carried with survival, panel by panel, since exp(root × age) alone would overflow.
        phase = np.exp(root * (self.age - ages[:-1, None]))
        source, carried = source * phase, [complex(start)]
        for gain, fade, loss in zip(self.by_panel(source), np.diff(root * ages + losses), losses, strict=False):
            carried.append((carried[-1] + gain * np.exp(-loss)) * np.exp(-fade))
        before = np.array(carried[:-1])[:, None] * np.exp(losses[:-1, None] - self.hazard) / self["growth"]
        return (before + self.density() * ((source * self.width) @ RULE.integral.T)) / phase

    def interpolate(self, values: np.ndarray, x: float) -> float:
        panel = int(np.clip(np.searchsorted(self.marks, x) - 1, 0, len(values) - 1))
        return float(
            legendre.legval(2 * (x - self.marks[panel]) / self.width[panel, 0] - 1, RULE.modes @ values[panel])
        )

    def split(self, chosen: Any = True) -> "Life":
        middles = (self.marks[:-1] + self.width[:, 0] / 2)[np.broadcast_to(chosen, len(self.width))]
        return Life(np.union1d(self.marks, middles), self.rates)

    def roughness(self, integrand: np.ndarray) -> np.ndarray:
        """For each panel, about the largest error of an integral that ends inside it."""
        return abs(integrand @ RULE.modes[-2:].T).sum(-1) * self.width[:, 0] / 16


def resolve(
    rates: Rates, edges: np.ndarray, integrands: Callable[[Life], Sequence[np.ndarray]], discount: complex = 0.0
) -> Life:
    """A life on which these integrands, which may carry exp(−discount × age), are good to 1e-11, or at worst 1e-7."""
    last, unbounded = edges[-2], np.isinf(edges[-1])
    if unbounded:
        edges = np.concatenate([edges[:-1], last + 4.0 ** np.arange(-3, 24)])
    # A life can be far shorter than its range, and would slip between evenly spread nodes.
    life = Life(np.union1d(edges, edges[1] / 8.0 ** np.arange(1, 4)), rates)
    with np.errstate(all="ignore"):
        while True:
            life, steep = _trim(life, last, discount)
            values = np.array(integrands(life))
            shares = life.by_panel(abs(values))
            size = np.where(shares.any(1), shares.sum(1), np.inf)[:, None]
            later = (np.cumsum(shares[:, ::-1], 1)[:, ::-1] / size).max(0)
            exponent = (life["mortality"] + discount) / life["growth"]
            errors = (life.roughness(values) / size).max(0) + life.roughness(exponent) * later
            worst = steep if steep.any() else errors > max(errors.max() / 100, 1e-11 / errors.size)
            worst &= life.width[:, 0] > 2e-13 * life.marks[1:] + 1e-60
            if not worst.any() or errors.size > _MAX_PANELS or (not steep.any() and not errors.sum() > 1e-11):
                break
            life = life.split(worst)
    if not (life["growth"] > 0).all():
        raise InputError(
            f"rates.growth: it is not positive at {life.x[~(life['growth'] > 0)][0]:.4g}, but the paper assumes so. "
            "Use jaxpop.equilibria and jaxpop.stability, which allow growth to stall."
        )
    cut_short = unbounded or life.marks[-1] < edges[-1]
    if cut_short and (shares[:, -1] > 1e-8 * shares.sum(1) + 1e-250).any():
        raise Diverges("An integral over life does not converge: its weight keeps pace with the fall in survival.")
    if not errors.sum() < 1e-7 or (steep.any() and errors.size > _MAX_PANELS):
        raise SolverError((Status.INACCURATE if np.isfinite(errors).all() else Status.NOT_FINITE).message)
    return life


def _trim(life: Life, last_break: float, discount: complex) -> tuple[Life, np.ndarray]:
    """Drop the panels that nobody reaches, and mark those across which survival or the discount changes too much."""
    loss = life.at_marks((life["mortality"] + min(np.real(discount), 0)) / life["growth"])
    limit = min(700, 60 + loss[np.searchsorted(life.marks, last_break).clip(max=loss.size - 1)])
    beyond = np.flatnonzero((loss > limit) | (loss < -600))
    if beyond.size and beyond[0] < loss.size - 1:
        life = Life(life.marks[: beyond[0] + 1], life.rates)
        loss = loss[: beyond[0] + 1]
    turning = abs(discount) * life.by_panel(1 / life["growth"])
    return life, (abs(np.diff(loss)) > 30) | (turning > 10)
