"""The four likelihoods. They serve NumPy arrays in a search, and JAX arrays in `log_likelihood`.

`mean` is the model's prediction, which for the lognormal is the median. `noise` is the standard deviation, on the log
scale for the lognormal, or the negative binomial's dispersion k: its variance is mean + mean² / k.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Bool, Float

from jaxpop.numerics.arrays import Either, array_library

LIKELIHOODS = ("normal", "lognormal", "poisson", "negative_binomial")
COUNTS = ("poisson", "negative_binomial")
NOISE_NAMES = {"normal": "sd", "lognormal": "sd", "negative_binomial": "dispersion"}
DISPERSIONS = (1e-3, 1e6)  # the range that is searched. At its top, counts are as good as Poisson
_GOLDEN = (math.sqrt(5) - 1) / 2
_GOLDEN_STEPS = 28  # which find the dispersion to about 3e-5 of itself

Values = Float[Either, "*#observation"] | float


def _log_gamma(x: Values) -> Float[Either, "*#observation"]:
    if array_library(x) is np:
        from scipy.special import gammaln
    else:
        from jax.scipy.special import gammaln  # type: ignore[no-redef]
    return gammaln(x)


def misfit(likelihood: str, value: Values, mean: Values) -> Float[Either, "*#observation"]:
    """Observed minus predicted, on the likelihood's scale."""
    return array_library(value, mean).log(value / mean) if likelihood == "lognormal" else value - mean


def log_density(likelihood: str, value: Values, mean: Values, noise: Values) -> Float[Either, "*#observation"]:
    xp = array_library(value, mean, noise)
    if likelihood == "poisson":
        return value * xp.log(mean) - mean - _log_gamma(value + 1)
    if likelihood == "negative_binomial":
        ways = _log_gamma(value + noise) - _log_gamma(noise) - _log_gamma(value + 1)
        return ways - noise * xp.log1p(mean / noise) - value * xp.log1p(noise / mean)
    normal = -((misfit(likelihood, value, mean) / noise) ** 2) / 2 - xp.log(noise) - math.log(2 * math.pi) / 2
    return normal - xp.log(value) if likelihood == "lognormal" else normal


def standardise(
    likelihood: str,
    value: Float[np.ndarray, "*#observation"] | float,
    mean: Float[np.ndarray, "*#observation"],
    noise: Float[np.ndarray, "*#observation"] | float,
) -> tuple[Float[np.ndarray, "*#observation"], Float[np.ndarray, "*#observation"]]:
    """The residual in standard deviations, and the change of the mean that amounts to one.

    The log density's slope by the mean is their ratio, and its expected curvature is one over the second squared.
    """
    if likelihood in COUNTS:
        scale = np.sqrt(mean if likelihood == "poisson" else mean * (1 + mean / noise))
        return (value - mean) / scale, scale
    return misfit(likelihood, value, mean) / noise, noise * (mean if likelihood == "lognormal" else np.ones_like(mean))


def likeliest_noise(
    likelihood: str,
    value: Float[np.ndarray, "point observation"],
    mean: Float[np.ndarray, "point observation"],
    seen: Bool[np.ndarray, "point observation"],
) -> Float[np.ndarray, "point 1"]:
    """The maximum-likelihood noise at each point."""
    if likelihood != "negative_binomial":
        squares = np.where(seen, misfit(likelihood, value, mean), 0) ** 2
        return np.sqrt(squares.sum(-1, keepdims=True) / seen.sum(-1, keepdims=True))

    counts, expected = np.where(seen, value, 0), np.where(seen, mean, 0)  # a gap then adds nothing

    def log_likelihood(at: Float[np.ndarray, "point 1"]) -> Float[np.ndarray, "point 1"]:
        """The terms of the log-likelihood that depend on k."""
        k = np.exp(at)
        terms = _log_gamma(counts + k) - _log_gamma(k) - (counts + k) * np.log1p(expected / k) - counts * at
        return terms.sum(-1, keepdims=True)

    # A golden-section search in log k, for every row at once. The best point so far lies nearer to `near`.
    near, far = (np.full((*mean.shape[:-1], 1), math.log(end)) for end in DISPERSIONS)
    best = far + _GOLDEN * (near - far)
    highest = log_likelihood(best)
    for _ in range(_GOLDEN_STEPS):
        trial = near + _GOLDEN * (far - near)
        found = log_likelihood(trial)
        better = found > highest
        near, far = np.where(better, best, trial), np.where(better, far, near)
        best, highest = np.where(better, trial, best), np.where(better, found, highest)
    return np.exp(best)
