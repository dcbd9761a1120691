"""One life in a frozen environment, by adaptive Gauss-Legendre quadrature.

With growth g and mortality μ, age is τ(x) = ∫ 1 / g and the hazard is H(x) = ∫ μ / g. A unit inflow, discounted at the
rate λ, has the density exp(−H − λ τ) / g. Panels are halved until the last Legendre modes of each integrand are small.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.polynomial import legendre

from jaxpop.core.model import Params
from jaxpop.core.rate import Rate
from jaxpop.errors import InputError, SolverError
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.gauss import gauss
from jaxpop.status import Status

RULE = gauss(16)
_CHUNK = 1024  # positions in one call, so that a kernel is traced for one shape
_MAX_PANELS = 20_000
_RTOL, _WORST_RTOL = 1e-11, 1e-7  # the error that is sought, and the one that is accepted where panels run out
# A round halves the panels within this factor of the worst. More takes fewer rounds, and more panels.
_SPLIT_WITHIN = 100
_NARROWEST, _NARROWEST_AT_ZERO = 2e-13, 1e-60  # relative to a panel's position, and absolute: rounding forbids less
_TAIL_SHARE = 1e-8  # an integral with more than this in the last panel of an endless range is taken to diverge
# In e-folds. A life is cut off where survival is negligible, counted from its last break, or where exp would fail.
_NEGLIGIBLE_LOSS, _UNDERFLOW, _OVERFLOW = 60, 700, -600
_MOST_LOSS, _MOST_TURN = 30, 10  # across one panel, of survival and of the discount. More could hide between its nodes

Static = TypeVar("Static", bound=Hashable)
Rates = Callable[[Float[np.ndarray, "*x"]], dict[str, Float[np.ndarray, "*x"]]]
AtNodes = Inexact[np.ndarray, "panel node"]


class Diverges(SolverError):
    """An integral over an infinite range has no finite value."""


def evaluator(
    kernel: Callable[[Static, Params, Float[Array, " x"]], dict[str, Float[Array, " x"]]], static: Static, given: Params
) -> Rates:
    """kernel(static, given, x) at any positions, compiled once, and in double precision whatever JAX is set to."""
    doubles = {name: np.asarray(value, np.float64) for name, value in given.items()}

    def rates(x: Float[np.ndarray, "*x"]) -> dict[str, Float[np.ndarray, "*x"]]:
        chunks = np.resize(np.asarray(x, np.float64), (-(-x.size // _CHUNK), _CHUNK))
        with jax.enable_x64(True):
            parts = [HOST.call(kernel, static, doubles, chunk) for chunk in chunks]
        return {name: np.concatenate([part[name] for part in parts])[: x.size].reshape(x.shape) for name in parts[0]}

    return rates


def _positions(breaks: tuple[Rate, ...], params: Params) -> list[Float[Array, ""]]:
    return [at(params) for at in breaks]


def edges_of(
    breaks: Iterable[Rate], params: Params, end: float, extra: Iterable[float] = ()
) -> Float[np.ndarray, " edge"]:
    """0, the breaks that lie inside the range, and its end."""
    with jax.enable_x64(True):
        inner = HOST.call(_positions, tuple(breaks), {name: np.float64(value) for name, value in params.items()})
    return np.unique([0.0, float(end), *(float(at) for at in (*inner, *extra) if 0 < at < end)])


@dataclass(frozen=True)
class Life:
    """A mesh over a life. `life["fertility"]` is a rate at its nodes."""

    marks: Float[np.ndarray, " mark"]  # the ends of the panels
    rates: Rates

    @cached_property
    def width(self) -> Float[np.ndarray, "panel 1"]:
        return np.diff(self.marks)[:, None]

    @cached_property
    def x(self) -> Float[np.ndarray, "panel node"]:
        return self.marks[:-1, None] + self.width * RULE.nodes

    @cached_property
    def _values(self) -> dict[str, Float[np.ndarray, "panel node"]]:
        return {"growth": np.ones_like(self.x), "mortality": np.zeros_like(self.x)} | self.rates(self.x)

    def __getitem__(self, name: str) -> Float[np.ndarray, "panel node"]:
        return self._values[name]

    @cached_property
    def age(self) -> Float[np.ndarray, "panel node"]:
        return self.cumulative(1 / self["growth"])

    @cached_property
    def hazard(self) -> Float[np.ndarray, "panel node"]:
        return self.cumulative(self["mortality"] / self["growth"])

    def density(self, discount: complex = 0.0) -> AtNodes:
        """Of a unit inflow, with each individual discounted by its age."""
        return np.exp(-self.hazard - discount * self.age) / self["growth"]

    def by_panel(self, integrand: Inexact[np.ndarray, "*each panel node"]) -> Inexact[np.ndarray, "*each panel"]:
        return (integrand * self.width) @ RULE.weights

    def total(self, integrand: Inexact[np.ndarray, "*each panel node"]) -> Inexact[np.ndarray, "*each"]:
        return self.by_panel(integrand).sum(-1)

    def at_marks(self, integrand: AtNodes) -> Inexact[np.ndarray, " mark"]:
        """The integral from 0 to each end of a panel."""
        return np.append(0, np.cumsum(self.by_panel(integrand)))

    def cumulative(self, integrand: AtNodes) -> AtNodes:
        """The integral from 0 to each node."""
        return self.at_marks(integrand)[:-1, None] + (integrand * self.width) @ RULE.integral.T

    def delayed(self, source: AtNodes, root: complex, start: complex = 0.0) -> Complex[np.ndarray, "panel node"]:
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

    def interpolate(self, values: Float[np.ndarray, "panel node"], x: float) -> float:
        panel = int(np.clip(np.searchsorted(self.marks, x) - 1, 0, len(values) - 1))
        return float(
            legendre.legval(2 * (x - self.marks[panel]) / self.width[panel, 0] - 1, RULE.modes @ values[panel])
        )

    def split(self, chosen: Bool[np.ndarray, " panel"] | bool = True) -> Life:
        middles = (self.marks[:-1] + self.width[:, 0] / 2)[np.broadcast_to(chosen, len(self.width))]
        return Life(np.union1d(self.marks, middles), self.rates)

    def roughness(self, integrand: Inexact[np.ndarray, "*each panel node"]) -> Float[np.ndarray, "*each panel"]:
        """For each panel, about the largest error of an integral that ends inside it."""
        return abs(integrand @ RULE.modes[-2:].T).sum(-1) * self.width[:, 0] / 16


def resolve(
    rates: Rates,
    edges: Float[np.ndarray, " edge"],
    integrands: Callable[[Life], Sequence[AtNodes]],
    discount: complex = 0.0,
) -> Life:
    """A life on which these integrands, which may carry exp(−discount × age), are resolved."""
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
            worst = steep if steep.any() else errors > max(errors.max() / _SPLIT_WITHIN, _RTOL / errors.size)
            worst &= life.width[:, 0] > _NARROWEST * life.marks[1:] + _NARROWEST_AT_ZERO
            needs_more = steep.any() or errors.sum() > _RTOL
            can_split = worst.any() and errors.size <= _MAX_PANELS
            if not (needs_more and can_split):
                break
            life = life.split(worst)
    if not (life["growth"] > 0).all():
        raise InputError(
            f"rates.growth: it is not positive at {life.x[~(life['growth'] > 0)][0]:.4g}, but the paper assumes so. "
            "Use jaxpop.equilibria and jaxpop.stability, which allow growth to stall."
        )
    cut_short = unbounded or life.marks[-1] < edges[-1]
    if cut_short and (shares[:, -1] > _TAIL_SHARE * shares.sum(1) + 1e-250).any():
        raise Diverges("An integral over life does not converge: its weight keeps pace with the fall in survival.")
    if not errors.sum() < _WORST_RTOL or (steep.any() and errors.size > _MAX_PANELS):
        raise SolverError((Status.INACCURATE if np.isfinite(errors).all() else Status.NOT_FINITE).message)
    return life


def _trim(life: Life, last_break: float, discount: complex) -> tuple[Life, Bool[np.ndarray, " panel"]]:
    """Drop the panels that nobody reaches, and mark those across which survival or the discount changes too much."""
    loss = life.at_marks((life["mortality"] + min(np.real(discount), 0)) / life["growth"])
    limit = min(_UNDERFLOW, _NEGLIGIBLE_LOSS + loss[np.searchsorted(life.marks, last_break).clip(max=loss.size - 1)])
    beyond = np.flatnonzero((loss > limit) | (loss < _OVERFLOW))
    if beyond.size and beyond[0] < loss.size - 1:
        life = Life(life.marks[: beyond[0] + 1], life.rates)
        loss = loss[: beyond[0] + 1]
    turning = abs(discount) * life.by_panel(1 / life["growth"])
    return life, (abs(np.diff(loss)) > _MOST_LOSS) | (turning > _MOST_TURN)
