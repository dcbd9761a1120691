"""The few numbers that fix a steady state, in coordinates that are the same at every scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.precision import by_precision

_INTEGRAL_WEIGHT = 0.25  # in a distance, where every other unknown has 1


def absent() -> float:
    """The logarithm that stands for none at all. It is finite, so that rates per head still exist."""
    return by_precision(-138.0, -50.0)


def negligible_integral() -> float:
    """The scale of an integral's coordinate. Below it the integral is not told from zero."""
    return by_precision(1e-40, 1e-16)


def fed_from_outside(mismatch: Float[Either, "*shape"]) -> Bool[Either, "*shape"]:
    """Whether what is absent grows without bound per head: it arrives from outside, or its R0 is infinite."""
    return mismatch > by_precision(60.0, 25.0)


def search_range() -> tuple[float, float]:
    """The logarithms between which equilibria are looked for."""
    return by_precision((math.log(1e-20), math.log(1e24)), (math.log(1e-11), math.log(1e15)))


def _twice_sinh(x: Float[Either, "*shape"]) -> Float[Either, "*shape"]:
    """To full precision near 0, where a resource that is eaten away ends up."""
    xp = array_library(x)
    return xp.expm1(x) - xp.expm1(-x)


@dataclass(frozen=True)
class Unknowns:
    """Birth fluxes, then environment variables, then the integrals that growth or mortality feels.

    The first `optional` are absent for good once zero, and are held as logarithms. The rest may take either sign,
    and are held as asinh(value / scale).
    """

    names: tuple[str, ...]
    optional: int
    species: int
    environment_scales: tuple[float, ...]

    @cached_property
    def environment(self) -> slice:
        return slice(self.species, self.optional + len(self.environment_scales))

    @cached_property
    def is_optional(self) -> np.ndarray:
        return np.arange(len(self.names)) < self.optional

    @cached_property
    def is_integral(self) -> np.ndarray:
        return np.arange(len(self.names)) >= self.environment.stop

    @property
    def scales(self) -> np.ndarray:
        integrals = [negligible_integral()] * int(self.is_integral.sum())
        return np.array([*[1.0] * self.optional, *self.environment_scales, *integrals])

    @cached_property
    def metric(self) -> np.ndarray:
        """Weights for distances. Integrals follow the rest, and fall off a cliff where crowding is hopeless."""
        return np.where(self.is_integral, _INTEGRAL_WEIGHT, 1.0)

    @property
    def vacant(self) -> np.ndarray:
        """The state in which everything is absent or zero."""
        return np.where(self.is_optional, absent(), 0.0)

    def values(self, state: Float[Either, "*state unknown"]) -> Float[Either, "*state unknown"]:
        xp = array_library(state)
        return xp.where(self.is_optional, xp.exp(state), _twice_sinh(state) * (self.scales / 2))

    def each_value(self, state: Float[Either, " unknown"] | Sequence[Float[Either, ""]]) -> list[Float[Either, ""]]:
        """The same one by one, so that a derivative by one unknown stays out of what the others decide."""
        return [
            array_library(own).exp(own) if index < self.optional else _twice_sinh(own) * (scale / 2)
            for index, (own, scale) in enumerate(zip(state, self.scales.tolist(), strict=True))
        ]

    def missing(self, state: Float[Either, "*state unknown"]) -> Bool[Either, "*state unknown"]:
        return self.is_optional & (state < absent() + 1)
