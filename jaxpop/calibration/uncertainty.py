"""Standard errors, profile-likelihood intervals and the prediction band.

The covariance is the inverse of the Fisher information. An interval ends where the cost, with the other parameters
refitted, has risen by z² / 2, for the normal quantile z. Where the noise is estimated from n observations with ν
degrees of freedom, the rise is (n / 2) log(1 + t² / ν), for Student's t.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpop.calibration.descent import descend, whitening
from jaxpop.calibration.likelihoods import COUNTS
from jaxpop.calibration.objective import Local, Objective, Score, Sets
from jaxpop.calibration.observations import Observations, Series

BAND = ("fitted", "confidence_low", "confidence_high", "prediction_low", "prediction_high")
_UNSEEN_INFORMATION = 1e-8  # added in every direction, so that the inverse exists
_MOST_RELATIVE_VARIANCE = 25  # of a positive curve. Beyond it the band says nothing, and would overflow
_LEAST_OVERDISPERSION = 1e-9  # 1 / k, which keeps the dispersion of Poisson counts finite

# The walk along a profile. Longer strides take fewer refits, and may leave the optimum's valley.
_PROFILE_STEPS = 14
_FIRST_STRIDE, _MOST_EXTRAPOLATION = 0.1, 3  # in the unit box, and as a multiple of the distance so far
_SECANT_SHARES = (0.1, 0.9)  # of a bracket, so that it always shrinks
_LIMIT_RTOL = 0.01  # of the distance from an estimate to its limit
_REFIT_TOLERANCE, _REFIT_STEPS = 0.003, 25


class Margins(NamedTuple):
    """What a confidence level asks, for each data set. Where the noise is estimated it follows Student's t."""

    confidence: float
    quantile: Float[np.ndarray, "*set"]  # standard errors from an estimate to its limit
    rise: Float[np.ndarray, "*set"]  # of the cost, at a limit
    inflation: Float[np.ndarray, "*set"]  # of variances, since the likeliest noise is too small


class Profiles(NamedTuple):
    limits: Float[np.ndarray, "set free 2"]  # in the box; NaN if not found, and infinite if beyond a bound
    lowest: Local  # the best point met on the way


def margins(observed: Observations, size: int, count: int, confidence: float) -> Margins:
    from scipy.special import ndtri, stdtrit

    estimated = [series for series in observed.series if series.noise is None]
    if not estimated:
        quantile = np.full(count, ndtri((1 + confidence) / 2))
        return Margins(confidence, quantile, quantile**2 / 2, np.ones(count))
    seen = np.sum([np.isfinite(series.values).sum(1) for series in estimated], 0)
    freedom = np.maximum(seen - size - len(estimated) + 1, 1)
    quantile = stdtrit(freedom, (1 + confidence) / 2)
    return Margins(confidence, quantile, seen / 2 * np.log1p(quantile**2 / freedom), seen / freedom)


def covariance(information: Float[np.ndarray, "point free free"]) -> Float[np.ndarray, "point free free"]:
    """In the box's coordinates. A direction that the data do not see gets a variance far wider than the box."""
    axes = whitening(information, np.zeros(information.shape[:2], bool), _UNSEEN_INFORMATION)
    return axes @ axes.swapaxes(1, 2)


def profile(objective: Objective, optimum: Local, sets: Sets, rise: Float[np.ndarray, " point"]) -> Profiles:
    """Walk each parameter both ways, with the others refitted, to where the cost has risen by `rise`.

    All walks advance together. The root of the rise is nearly linear in the distance, so secants find each limit.
    """
    count, size = optimum.point.shape
    owner, index, side = (each.ravel() for each in np.indices((count, size, 2)))
    walks, sign, held = np.arange(owner.size), 2.0 * side - 1, np.eye(size, dtype=bool)[index]
    centre, goal = optimum.point[owner, index], np.sqrt(2 * rise)[owner]
    room = np.where(side, 1 - centre, centre)

    def tangent(local: Local, rows: Int[np.ndarray, " walk"]) -> Float[np.ndarray, "walk free"]:
        axes = whitening(local.information, np.zeros(local.point.shape, bool))
        return (axes @ axes.swapaxes(1, 2))[np.arange(rows.size), index[rows]]

    inner, lowest = optimum.take(owner), optimum.take(np.arange(count))
    near, near_root = np.zeros(walks.size), np.zeros(walks.size)
    far, far_root = np.full(walks.size, np.inf), np.full(walks.size, np.inf)
    distance = np.minimum(goal * np.sqrt(tangent(inner, walks)[held]), _FIRST_STRIDE)
    found = np.where(room <= 0, np.inf, np.nan)
    for _ in range(_PROFILE_STEPS):
        rows = np.flatnonzero(np.isnan(found))
        if not rows.size:
            break
        at = np.minimum(distance[rows], room[rows])
        along = tangent(inner.take(rows), rows)
        points = inner.point[rows] + along * (sign[rows] * (at - near[rows]) / along[held[rows]])[:, None]
        own = sets[owner[rows]]
        local = descend(
            objective, objective(np.clip(points, 0, 1), own), own, _REFIT_TOLERANCE, _REFIT_STEPS, held[rows]
        )
        for row in np.flatnonzero(local.cost < lowest.cost[owner[rows]]):
            if local.cost[row] < lowest.cost[owner[rows[row]]]:
                lowest.put(owner[rows[[row]]], local.take(np.array([row])))
        root = np.sqrt(2 * np.maximum(local.cost - optimum.cost[owner[rows]], 0))
        inside = root < goal[rows]
        inner.put(rows[inside], local.take(inside))
        near[rows[inside]], near_root[rows[inside]] = at[inside], root[inside]
        far[rows[~inside]], far_root[rows[~inside]] = at[~inside], root[~inside]

        with np.errstate(all="ignore"):
            secant = np.clip((goal - near_root) / (far_root - near_root), *_SECANT_SHARES)
            share = np.where(np.isfinite(far_root), secant, 0.5)
            extrapolated = near * np.minimum(goal / near_root, _MOST_EXTRAPOLATION)
            distance = np.where(np.isfinite(far), near + share * (far - near), extrapolated)
            bracket_is_tight = np.isfinite(far_root) & (far - near < _LIMIT_RTOL * far)
            found = np.where(np.isnan(found) & bracket_is_tight, distance, found)
            hit = abs(root / goal[rows] - 1) < _LIMIT_RTOL
            found[rows[hit]] = np.minimum(at * goal[rows] / root, room[rows])[hit]
        found[rows[inside & (at >= room[rows])]] = np.inf
    return Profiles((centre + sign * found).reshape(count, size, 2), lowest)


def band(
    series: Series,
    score: Score,
    curve: Float[np.ndarray, "replicate time"],
    variance: Float[np.ndarray, "replicate time"],
    margin: Margins,
) -> dict[str, Float[np.ndarray, "replicate time"]]:
    """Limits for the curve and for a new observation, from the curve's variance by the delta method.

    `score` and `margin` hold one data set.
    """
    kind, mean, quantile = series.likelihood, series.mean(curve), margin.quantile
    noise = np.median(score.noise[0, np.isfinite(score.scales[0])] if score.noise.size > 1 else score.noise)
    inflation = margin.inflation if series.noise is None else 1.0
    sides = np.array([-1, 1]).reshape(2, *[1] * curve.ndim)
    if kind == "normal":
        confidence, prediction = (
            mean + sides * quantile * np.sqrt(variance + extra) for extra in (0, noise**2 * inflation)
        )
    else:
        relative = np.minimum(variance / mean**2, _MOST_RELATIVE_VARIANCE)
        confidence = mean * np.exp(sides * quantile * np.sqrt(relative))
        if kind in COUNTS:
            from scipy import stats

            # The negative binomial whose variance holds that of the curve as well.
            k = 1 / (relative + (inflation / noise if kind == "negative_binomial" else 0) + _LEAST_OVERDISPERSION)
            prediction = stats.nbinom.ppf((1 + sides * margin.confidence) / 2, k, k / (k + mean))
        else:
            prediction = mean * np.exp(sides * quantile * np.sqrt(relative + noise**2 * inflation))
    return dict(zip(BAND, (curve, *(confidence - series.offset), *(prediction - series.offset)), strict=True))
