"""The cost that a fit minimises: minus the log-likelihood and the log priors, with the noise at its likeliest."""

from typing import NamedTuple

import numpy as np

from jaxpop.calibration import likelihoods
from jaxpop.calibration.observations import Series
from jaxpop.calibration.predictions import Mesh, Prediction, Predictor
from jaxpop.numerics.precision import by_precision


class Score(NamedTuple):
    """How well predictions match one series. The first axis is the point."""

    log_likelihood: np.ndarray
    residuals: np.ndarray  # in standard deviations, with 0 for gaps
    scales: np.ndarray  # the change of a prediction that amounts to one, with inf for gaps
    noise: np.ndarray
    exact: np.ndarray  # whether the misfit is below what the solver can resolve


class Local(NamedTuple):
    """The cost around some points. Where the model fails the cost is infinite, and the derivatives are zero."""

    point: np.ndarray
    cost: np.ndarray
    gradient: np.ndarray
    information: np.ndarray  # Fisher's: the expected curvature
    predicted: np.ndarray

    def take(self, rows: np.ndarray | np.integer) -> "Local":
        return Local(*(field[rows] for field in self))

    def put(self, rows: np.ndarray, other: "Local") -> None:
        for field, values in zip(self, other, strict=True):
            field[rows] = values


class Objective:
    """The cost on one mesh. With each point comes the index of the data set that it is held against.

    On a fine mesh slopes are checked, at twice the cost, unless they only `steer` a walk whose costs decide.
    """

    def __init__(self, predictor: Predictor, mesh: Mesh, steer: bool = False) -> None:
        self._checked = mesh.fine and not steer
        self.predictor, self.mesh, self.box = predictor, mesh, predictor.box
        self.terms = (*predictor.observed.series, *predictor.observed.targets)
        ends = np.cumsum([term.times.size for term in self.terms])
        self.spans = [slice(end - term.times.size, end) for term, end in zip(self.terms, ends, strict=True)]
        # Noise is never taken to be smaller than the solver's own error, or data without any would have no optimum.
        self._least_noise = by_precision(1e-4, 1e-3) if mesh.fine else 1e-2

    def scores(self, predicted: np.ndarray, sets: np.ndarray) -> list[Score]:
        """One for each series, then each target."""
        with np.errstate(all="ignore"):
            return [self._score(t, predicted[:, span], sets) for t, span in zip(self.terms, self.spans, strict=True)]

    def _score(self, series: Series, predicted: np.ndarray, sets: np.ndarray) -> Score:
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

    def _priors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A prior counts as one observation of its parameter: the residuals, and their slopes with the sign turned."""
        values, residuals, slopes = self.box.values(points), np.zeros(points.shape), np.zeros(points.shape)
        for index, (*_, prior) in enumerate(self.box.free):
            if prior:
                kind, centre, sd = prior
                residuals[:, index], scale = likelihoods.standardise(kind, centre, values[:, index], sd)
                slopes[:, index] = 1 / scale
        return residuals, slopes * self.box.stretch(points)

    def cost_of(self, points: np.ndarray, scores: list[Score]) -> np.ndarray:
        cost = (self._priors(points)[0] ** 2).sum(1) / 2 - sum(score.log_likelihood for score in scores)
        return np.where(np.isfinite(cost), cost, np.inf)

    def cost(self, points: np.ndarray, sets: np.ndarray) -> np.ndarray:
        return self.cost_of(points, self.scores(self.predictor.values(points, self.mesh), sets))

    def __call__(self, points: np.ndarray, sets: np.ndarray) -> Local:
        with np.errstate(all="ignore"):
            return self._local(points, self.predictor.with_slopes(points, self.mesh, self._checked), sets)

    def _local(self, points: np.ndarray, prediction: Prediction, sets: np.ndarray) -> Local:
        scores = self.scores(prediction.values, sets)
        slopes = prediction.slopes / np.concatenate([score.scales for score in scores], 1)[..., None]
        residuals = np.concatenate([score.residuals for score in scores], 1)
        pull, stiffness = self._priors(points)
        gradient = -np.einsum("nof,no->nf", slopes, residuals) - pull * stiffness
        information = slopes.swapaxes(1, 2) @ slopes + np.eye(len(self.box)) * stiffness[:, None] ** 2
        cost = self.cost_of(points, scores)
        good = np.isfinite(cost) & np.isfinite(gradient).all(1) & (abs(information) < 1e100).all((1, 2))
        return Local(
            points.copy(),
            np.where(good, cost, np.inf),
            np.where(good[:, None], gradient, 0),
            np.where(good[:, None, None], information, 0),
            prediction.values,
        )

    def persistence(self, scores: list[Score]) -> np.ndarray:
        """As (series, point): the mean product of successive residuals, and that in its own standard errors."""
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
