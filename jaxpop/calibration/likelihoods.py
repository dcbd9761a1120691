"""The four likelihoods. They serve NumPy arrays in a search, and JAX arrays in `log_likelihood`.

`mean` is the model's prediction, which for the lognormal is the median. `noise` is the standard deviation, on the log
scale for the lognormal, or the negative binomial's dispersion k: its variance is mean + mean² / k.
"""

import math
from typing import Any

import numpy as np

from jaxpop.numerics.arrays import array_library

LIKELIHOODS = ("normal", "lognormal", "poisson", "negative_binomial")
COUNTS = ("poisson", "negative_binomial")
NOISE_NAMES = {"normal": "sd", "lognormal": "sd", "negative_binomial": "dispersion"}
DISPERSIONS = (1e-3, 1e6)
_GOLDEN = (math.sqrt(5) - 1) / 2


def _log_gamma(x: Any) -> Any:
    if array_library(x) is np:
        from scipy.special import gammaln
    else:
        from jax.scipy.special import gammaln  # type: ignore[no-redef]
    return gammaln(x)


def misfit(likelihood: str, value: Any, mean: Any) -> Any:
    """Observed minus predicted, on the likelihood's scale."""
    return array_library(value, mean).log(value / mean) if likelihood == "lognormal" else value - mean


def log_density(likelihood: str, value: Any, mean: Any, noise: Any) -> Any:
    xp = array_library(value, mean, noise)
    if likelihood == "poisson":
        return value * xp.log(mean) - mean - _log_gamma(value + 1)
    if likelihood == "negative_binomial":
        ways = _log_gamma(value + noise) - _log_gamma(noise) - _log_gamma(value + 1)
        return ways - noise * xp.log1p(mean / noise) - value * xp.log1p(noise / mean)
    normal = -((misfit(likelihood, value, mean) / noise) ** 2) / 2 - xp.log(noise) - math.log(2 * math.pi) / 2
    return normal - xp.log(value) if likelihood == "lognormal" else normal


def standardise(likelihood: str, value: Any, mean: Any, noise: Any) -> tuple[np.ndarray, np.ndarray]:
    """The residual in standard deviations, and the change of the mean that amounts to one.

    The log density's slope by the mean is their ratio, and its expected curvature is one over the second squared.
    """
    if likelihood in COUNTS:
        scale = np.sqrt(mean if likelihood == "poisson" else mean * (1 + mean / noise))
        return (value - mean) / scale, scale
    return misfit(likelihood, value, mean) / noise, noise * (mean if likelihood == "lognormal" else np.ones_like(mean))


def likeliest_noise(likelihood: str, value: np.ndarray, mean: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The maximum-likelihood noise of each row, as a column."""
    if likelihood != "negative_binomial":
        squares = np.where(seen, misfit(likelihood, value, mean), 0) ** 2
        return np.sqrt(squares.sum(-1, keepdims=True) / seen.sum(-1, keepdims=True))

    counts, expected = np.where(seen, value, 0), np.where(seen, mean, 0)  # a gap then adds nothing

    def height(at: np.ndarray) -> np.ndarray:
        """The terms of the log-likelihood that depend on k."""
        k = np.exp(at)
        terms = _log_gamma(counts + k) - _log_gamma(k) - (counts + k) * np.log1p(expected / k) - counts * at
        return terms.sum(-1, keepdims=True)

    # A golden-section search in log k, for every row at once. The best point so far lies nearer to `near`.
    near, far = (np.full((*mean.shape[:-1], 1), math.log(end)) for end in DISPERSIONS)
    best = far + _GOLDEN * (near - far)
    highest = height(best)
    for _ in range(28):
        trial = near + _GOLDEN * (far - near)
        found = height(trial)
        better = found > highest
        near, far = np.where(better, best, trial), np.where(better, far, near)
        best, highest = np.where(better, trial, best), np.where(better, found, highest)
    return np.exp(best)
