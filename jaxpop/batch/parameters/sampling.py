"""Space-filling samples of a box of parameters. Any point is computed from its index alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from jaxtyping import Bool, Float, Int, Integer, UInt64

from jaxpop.batch.parameters.points import Points, Values, spread
from jaxpop.errors import InputError, suggest

METHODS = ("sobol", "latin_hypercube", "saltelli")
_BITS = 30
MAX_SAMPLE = 2**_BITS
_FEISTEL_ROUNDS = 6  # more shuffle the strata of a Latin hypercube better, and take longer
BASE_MATRICES = ("(A)", "(B)")  # in brackets, so that no parameter has these names


@dataclass(frozen=True, eq=False)
class _Sample(Points):
    parameters: tuple[str, ...]
    bounds: Float[np.ndarray, "2 parameter"]
    log: Bool[np.ndarray, " parameter"]
    count: int
    keys: Integer[np.ndarray, "key coordinate"]  # all that is random

    @property
    def names(self) -> tuple[str, ...]:
        return self.parameters

    @property
    def dims(self) -> dict[str, int]:
        return {"point": self.count}

    def pilot(self, count: int) -> Values:
        return self._scaled(spread(len(self.names), count))

    def _scaled(self, shares: Float[np.ndarray, "point parameter"]) -> Values:
        return {
            name: low * (high / low) ** share if log else low + (high - low) * share
            for name, (low, high), log, share in zip(self.names, self.bounds.T, self.log, shares.T, strict=True)
        }


class Sobol(_Sample):
    """SciPy's scrambled sequence. The keys are its first point, and the step for each bit of an index's Gray code."""

    def values(self, index: Int[np.ndarray, " point"]) -> Values:
        return self._scaled(self._shares(index))

    def _shares(self, index: Int[np.ndarray, " point"]) -> Float[np.ndarray, "point coordinate"]:
        gray = index ^ (index >> 1)
        digits = np.tile(self.keys[0][:, None], index.size)
        for bit, step in enumerate(self.keys[1:]):
            digits ^= step[:, None] * (gray >> bit & 1)
        return digits.T / 2**_BITS


class Saltelli(Sobol):
    """Two Sobol samples A and B, and for each parameter A with that parameter from B (Saltelli et al. 2010)."""

    @property
    def dims(self) -> dict[str, int]:
        return {"point": self.count, "matrix": len(self.names) + 2}

    @property
    def labels(self) -> Values:
        return {"matrix": np.array([*BASE_MATRICES, *self.names], object)}

    def values(self, index: Int[np.ndarray, " point"]) -> Values:
        point, matrix = np.divmod(index[:, None], self.dims["matrix"])
        first, second = np.split(self._shares(point[:, 0]), 2, axis=1)
        return self._scaled(np.where((matrix == 1) | (matrix == 2 + np.arange(len(self.names))), second, first))


class LatinHypercube(_Sample):
    """SciPy's holds every permutation in memory. Here each is a function of the index."""

    def values(self, index: Int[np.ndarray, " point"]) -> Values:
        index = index.astype(np.uint64)
        places = [_permuted(index, self.count, keys[1:]) + _hashed(index + keys[0]) / 2.0**64 for keys in self.keys.T]
        return self._scaled(np.stack(places, 1) / self.count)


def _hashed(words: UInt64[np.ndarray, " point"]) -> UInt64[np.ndarray, " point"]:
    """The hash of SplitMix64."""
    words = (words ^ words >> 30) * 0xBF58476D1CE4E5B9
    words = (words ^ words >> 27) * 0x94D049BB133111EB
    return words ^ words >> 31


def _permuted(
    index: UInt64[np.ndarray, " point"], count: int, keys: UInt64[np.ndarray, " round"]
) -> UInt64[np.ndarray, " point"]:
    """A Feistel network permutes the next power of 4. What lands beyond `count` goes through it again."""
    half = max((count - 1).bit_length() + 1, 2) // 2
    mask, result, outside = 2**half - 1, index.copy(), np.arange(index.size)
    while outside.size:
        left, right = result[outside] >> half, result[outside] & mask
        for key in keys:
            left, right = right, left ^ _hashed(right + key) & mask
        result[outside] = left << half | right
        outside = outside[result[outside] >= count]
    return result


def _sobol_keys(width: int, count: int, seed: int) -> Int[np.ndarray, "key coordinate"]:
    from scipy.stats import qmc

    sequence = qmc.Sobol(width, bits=_BITS, rng=seed)

    def following() -> Int[np.ndarray, " coordinate"]:
        return (sequence.random(1)[0] * 2**_BITS).astype(np.int64)

    first = following()
    keys, below = [first], np.zeros_like(first)
    for bit in range((count - 1).bit_length()):
        if skipped := 2**bit - sequence.num_generated:
            sequence.fast_forward(skipped)
        below = following() ^ first ^ below  # the Gray code of a power of 2 has this bit and the one below
        keys.append(below)
    return np.stack(keys)


def _range(name: str, given: object, log: bool) -> Float[np.ndarray, "2"]:
    try:
        ends = np.asarray(given, float)
    except (TypeError, ValueError):
        ends = np.zeros(())
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise InputError(f"bounds.{name}: {given!r} is no range. Give two finite numbers, the smaller first.")
    if log and ends[0] <= 0:
        raise InputError(f"bounds.{name}: a logarithmic range cannot reach 0. Make both ends positive.")
    return ends


def sample(
    bounds: Mapping[str, tuple[float, float]],
    size: int,
    *,
    method: str = "sobol",
    log: str | Sequence[str] = (),
    seed: int = 0,
) -> Points:
    """Parameter sets for `sweep` that fill a box evenly.

    Args:
        bounds: The lowest and highest value of each parameter.
        size: The number of points. A power of 2 suits "sobol" and "saltelli" best.
        method: "sobol", "latin_hypercube", or "saltelli" for `sobol_indices`, which solves each point in
            as many variants as there are parameters, plus 2.
        log: The parameters to spread evenly in their logarithm.
        seed: The same seed gives the same points.
    """
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError('bounds: give a dict with one range a parameter, such as {"b": (1, 3)}.')
    if method not in METHODS:
        raise InputError(f"method: there is no '{method}'. {suggest(str(method), METHODS)}")
    if not (isinstance(size, Integral) and 1 <= int(size) <= MAX_SAMPLE):
        raise InputError(f"size: {size!r} is out of range. Give a whole number from 1 to {MAX_SAMPLE:,}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed: {seed!r} cannot be used. Give a whole number, at least 0.")
    logged = [log] if isinstance(log, str) else list(log)
    for name in logged:
        if name not in bounds:
            raise InputError(f"log: '{name}' has no bounds. {suggest(str(name), bounds)}")
    ends = np.stack([_range(name, given, name in logged) for name, given in bounds.items()], 1)
    box = tuple(bounds), ends, np.array([name in logged for name in bounds]), int(size)
    if method == "latin_hypercube":
        keys = np.random.SeedSequence(seed).generate_state((1 + _FEISTEL_ROUNDS) * len(bounds), np.uint64)
        return LatinHypercube(*box, keys.reshape(1 + _FEISTEL_ROUNDS, -1))
    if method == "saltelli":
        return Saltelli(*box, _sobol_keys(2 * len(bounds), int(size), seed))
    return Sobol(*box, _sobol_keys(len(bounds), int(size), seed))
