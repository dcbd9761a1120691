"""Standard errors, profile-likelihood intervals and the prediction band."""

from typing import NamedTuple

import numpy as np

from jaxpop.calibration.descent import descend, whitening
from jaxpop.calibration.likelihoods import COUNTS
from jaxpop.calibration.objective import Local, Objective, Score
from jaxpop.calibration.observations import Observations, Series

BAND = ("fitted", "confidence_low", "confidence_high", "prediction_low", "prediction_high")
_PROFILE_STEPS = 14


class Margins(NamedTuple):
    """What a confidence level asks, for each data set. Where the noise is estimated it follows Student's t."""

    confidence: float
    quantile: np.ndarray  # standard errors from an estimate to its limit
    rise: np.ndarray  # of the cost, at a limit
    inflation: np.ndarray  # of variances, since the likeliest noise is too small


class Profiles(NamedTuple):
    limits: np.ndarray  # (data set, free, side) in the box; NaN if not found, and infinite if beyond a bound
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


def covariance(information: np.ndarray) -> np.ndarray:
    """In the box's coordinates. A direction that the data do not see gets a variance far wider than the box."""
    axes = whitening(information, np.zeros(information.shape[:2], bool), 1e-8)
    return axes @ axes.swapaxes(1, 2)


def profile(objective: Objective, optimum: Local, sets: np.ndarray, rise: np.ndarray) -> Profiles:
    """Walk each parameter both ways, with the others refitted, to where the cost has risen by `rise`.

    All walks advance together. The root of the rise is nearly linear in the distance, so secants find each limit.
    """
    count, size = optimum.point.shape
    owner, index, side = (each.ravel() for each in np.indices((count, size, 2)))
    walks, sign, held = np.arange(owner.size), 2.0 * side - 1, np.eye(size, dtype=bool)[index]
    centre, goal = optimum.point[owner, index], np.sqrt(2 * rise)[owner]
    room = np.where(side, 1 - centre, centre)

    def tangent(local: Local, rows: np.ndarray) -> np.ndarray:
        axes = whitening(local.information, np.zeros(local.point.shape, bool))
        return (axes @ axes.swapaxes(1, 2))[np.arange(rows.size), index[rows]]

    inner, lowest = optimum.take(owner), optimum.take(np.arange(count))
    near, near_root = np.zeros(walks.size), np.zeros(walks.size)
    far, far_root = np.full(walks.size, np.inf), np.full(walks.size, np.inf)
    distance = np.minimum(goal * np.sqrt(tangent(inner, walks)[held]), 0.1)
    found = np.where(room <= 0, np.inf, np.nan)
    for _ in range(_PROFILE_STEPS):
        rows = np.flatnonzero(np.isnan(found))
        if not rows.size:
            break
        at = np.minimum(distance[rows], room[rows])
        along = tangent(inner.take(rows), rows)
        points = inner.point[rows] + along * (sign[rows] * (at - near[rows]) / along[held[rows]])[:, None]
        own = sets[owner[rows]]
        local = descend(objective, objective(np.clip(points, 0, 1), own), own, 0.003, 25, held[rows])
        for row in np.flatnonzero(local.cost < lowest.cost[owner[rows]]):
            if local.cost[row] < lowest.cost[owner[rows[row]]]:
                lowest.put(owner[rows[row]], local.take(row))
        root = np.sqrt(2 * np.maximum(local.cost - optimum.cost[owner[rows]], 0))
        inside = root < goal[rows]
        inner.put(rows[inside], local.take(inside))
        near[rows[inside]], near_root[rows[inside]] = at[inside], root[inside]
        far[rows[~inside]], far_root[rows[~inside]] = at[~inside], root[~inside]

        with np.errstate(all="ignore"):
            share = np.where(np.isfinite(far_root), np.clip((goal - near_root) / (far_root - near_root), 0.1, 0.9), 0.5)
            distance = np.where(np.isfinite(far), near + share * (far - near), near * np.minimum(goal / near_root, 3))
            found = np.where(np.isnan(found) & np.isfinite(far_root) & (far - near < 0.01 * far), distance, found)
            hit = abs(root / goal[rows] - 1) < 0.01
            found[rows[hit]] = np.minimum(at * goal[rows] / root, room[rows])[hit]
        found[rows[inside & (at >= room[rows])]] = np.inf
    return Profiles((centre + sign * found).reshape(count, size, 2), lowest)


def band(
    series: Series, score: Score, curve: np.ndarray, variance: np.ndarray, margin: Margins
) -> dict[str, np.ndarray]:
    """Limits for the curve and for a new observation, from the curve's variance by the delta method.

    `score` and `margin` hold one data set.
    """
    kind, mean, quantile = series.likelihood, series.mean(curve), margin.quantile
    noise = np.median(score.noise[0, np.isfinite(score.scales[0])] if score.noise.size > 1 else score.noise)
    inflation = margin.inflation if series.noise is None else 1.0
    sides = np.array([-1, 1]).reshape(2, *[1] * curve.ndim)
    if kind == "normal":
        sure, new = (mean + sides * quantile * np.sqrt(variance + extra) for extra in (0, noise**2 * inflation))
    else:
        relative = np.minimum(variance / mean**2, 25)
        sure = mean * np.exp(sides * quantile * np.sqrt(relative))
        if kind in COUNTS:
            from scipy import stats

            # The negative binomial whose variance holds that of the curve as well.
            k = 1 / (relative + (inflation / noise if kind == "negative_binomial" else 0) + 1e-9)
            new = stats.nbinom.ppf((1 + sides * margin.confidence) / 2, k, k / (k + mean))
        else:
            new = mean * np.exp(sides * quantile * np.sqrt(relative + noise**2 * inflation))
    return dict(zip(BAND, (curve, *(sure - series.offset), *(new - series.offset)), strict=True))
