"""The cost that a fit minimises: minus the log-likelihood and the log priors, with the noise at its likeliest.

With r the residuals and J the slopes of the predictions, both in standard deviations, the gradient is −Jᵀr and the
Fisher information is JᵀJ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.calibration import likelihoods
from jaxpop.calibration.observations import Series
from jaxpop.calibration.parameters import Points
from jaxpop.calibration.predictions import Mesh, Prediction, Predictor
from jaxpop.numerics.precision import by_precision

Sets = Int[np.ndarray, " point"]  # the index of the data set that each point is held against

# Noise is never taken to be smaller than the solver's own error, or data without any would have no optimum.
# As shares of the data's size: on a fine mesh in float64 and in float32, and on a search's mesh.
_LEAST_NOISE_FINE, _LEAST_NOISE_COARSE = (1e-4, 1e-3), 1e-2
_MOST_INFORMATION = 1e100  # a point with more counts as failed, since products of it would overflow


class Score(NamedTuple):
    """How well predictions match one series."""

    log_likelihood: Float[np.ndarray, " point"]
    residuals: Float[np.ndarray, "point observation"]  # in standard deviations, with 0 for gaps
    scales: Float[np.ndarray, "point observation"]  # the change of a prediction that amounts to one, with inf for gaps
    noise: Float[np.ndarray, "point _"]  # one for all observations where it is estimated, and otherwise one for each
    exact: Bool[np.ndarray, " point"]  # whether the misfit is below what the solver can resolve


class Local(NamedTuple):
    """The cost around some points. Where the model fails the cost is infinite, and the derivatives are zero."""

    point: Points
    cost: Float[np.ndarray, " point"]
    gradient: Float[np.ndarray, "point free"]
    information: Float[np.ndarray, "point free free"]  # Fisher's: the expected curvature
    predicted: Float[np.ndarray, "point observation"]

    def take(self, rows: Int[np.ndarray, " taken"] | Bool[np.ndarray, " point"]) -> Local:
        return Local(*(field[rows] for field in self))

    def put(self, rows: Int[np.ndarray, " taken"], other: Local) -> None:
        for field, values in zip(self, other, strict=True):
            field[rows] = values


class Objective:
    """The cost on one mesh.

    On a fine mesh slopes are checked, at twice the cost, unless they only `steer` a walk whose costs decide.
    """

    def __init__(self, predictor: Predictor, mesh: Mesh, steer: bool = False) -> None:
        self._checked = mesh.fine and not steer
        self.predictor, self.mesh, self.box = predictor, mesh, predictor.box
        self.terms = (*predictor.observed.series, *predictor.observed.targets)
        ends = np.cumsum([term.times.size for term in self.terms])
        self.spans = [slice(end - term.times.size, end) for term, end in zip(self.terms, ends, strict=True)]
        self._least_noise = by_precision(*_LEAST_NOISE_FINE) if mesh.fine else _LEAST_NOISE_COARSE

    def scores(self, predicted: Float[np.ndarray, "point observation"], sets: Sets) -> list[Score]:
        """One for each series, then each target."""
        with np.errstate(all="ignore"):
            return [self._score(t, predicted[:, span], sets) for t, span in zip(self.terms, self.spans, strict=True)]

    def _score(self, series: Series, predicted: Float[np.ndarray, "point observation"], sets: Sets) -> Score:
        kind, values, mean = series.likelihood, series.values[sets], series.mean(predicted)
        seen, exact = ~np.isnan(values), np.zeros(len(values), bool)
        noise = likelihoods.likeliest_noise(kind, values, mean, seen) if series.noise is None else series.noise[sets]
        if series.noise is None and kind != "negative_binomial":
            size = 1 if kind == "lognormal" else np.sqrt(np.nanmean(values**2, 1, keepdims=True))
            least = self._least_noise * np.where(size > 0, size, 1)
            exact, noise = (noise < least)[:, 0], np.maximum(noise, least)
        residuals, scales = likelihoods.standardise(kind, values, mean, noise)
        total = np.where(seen, likelihoods.log_density(kind, values, mean, noise), 0).sum(1)
        responds = seen & (mean > series.least_mean)
        return Score(total, np.where(seen, residuals, 0), np.where(responds, scales, np.inf), noise, exact)

    def _priors(self, points: Points) -> tuple[Float[np.ndarray, "point free"], Float[np.ndarray, "point free"]]:
        """A prior counts as one observation of its parameter: the residuals, and their slopes with the sign turned."""
        values, residuals, slopes = self.box.values(points), np.zeros(points.shape), np.zeros(points.shape)
        for index, (*_, prior) in enumerate(self.box.free):
            if prior:
                kind, centre, sd = prior
                residuals[:, index], scale = likelihoods.standardise(kind, centre, values[:, index], sd)
                slopes[:, index] = 1 / scale
        return residuals, slopes * self.box.derivatives(points)

    def cost_of(self, points: Points, scores: list[Score]) -> Float[np.ndarray, " point"]:
        cost = (self._priors(points)[0] ** 2).sum(1) / 2 - sum(score.log_likelihood for score in scores)
        return np.where(np.isfinite(cost), cost, np.inf)

    def cost(self, points: Points, sets: Sets) -> Float[np.ndarray, " point"]:
        return self.cost_of(points, self.scores(self.predictor.values(points, self.mesh), sets))

    def __call__(self, points: Points, sets: Sets) -> Local:
        with np.errstate(all="ignore"):
            return self._local(points, self.predictor.with_slopes(points, self.mesh, self._checked), sets)

    def _local(self, points: Points, prediction: Prediction, sets: Sets) -> Local:
        scores = self.scores(prediction.values, sets)
        slopes = prediction.slopes / np.concatenate([score.scales for score in scores], 1)[..., None]
        residuals = np.concatenate([score.residuals for score in scores], 1)
        prior_residuals, prior_slopes = self._priors(points)
        gradient = -np.einsum("nof,no->nf", slopes, residuals) - prior_residuals * prior_slopes
        information = slopes.swapaxes(1, 2) @ slopes + np.eye(len(self.box)) * prior_slopes[:, None] ** 2
        cost = self.cost_of(points, scores)
        good = np.isfinite(cost) & np.isfinite(gradient).all(1) & (abs(information) < _MOST_INFORMATION).all((1, 2))
        return Local(
            points.copy(),
            np.where(good, cost, np.inf),
            np.where(good[:, None], gradient, 0),
            np.where(good[:, None, None], information, 0),
            prediction.values,
        )

    def autocorrelation(self, scores: list[Score]) -> Float[np.ndarray, "2 series point"]:
        """The correlation of successive residuals, and that in its own standard errors."""
        found = []
        for series, score in zip(self.predictor.observed.series, scores, strict=False):
            # Replicates at one time are pooled, since a misfit of the model is common to them.
            _, slot, count = np.unique(series.times, return_inverse=True, return_counts=True)
            pooled = np.zeros((len(score.residuals), count.size))
            np.add.at(pooled.T, slot, score.residuals.T)
            pooled /= np.sqrt(count)
            products = (pooled[:, 1:] * pooled[:, :-1]).sum(1)
            correlation = products / np.maximum((pooled**2).sum(1), count.size)
            found.append((correlation, correlation * np.sqrt(count.size)))
        return np.reshape(found, (-1, 2, len(scores[0].residuals))).swapaxes(0, 1)
