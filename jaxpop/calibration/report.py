"""Turns an optimum into a result, and says plainly what is doubtful about it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxpop.calibration import uncertainty
from jaxpop.calibration.likelihoods import DISPERSIONS, misfit
from jaxpop.calibration.objective import Local, Objective, Score
from jaxpop.calibration.parameters import Box
from jaxpop.calibration.predictions import Mesh, Predictor, differences
from jaxpop.calibration.result import Fit
from jaxpop.calibration.search import MOST_SEARCHES, SIGNIFICANT_TREND
from jaxpop.calibration.settings import Settings
from jaxpop.calibration.uncertainty import Margins
from jaxpop.status import Status

# When a note is due. Stricter limits miss fewer faults, and warn of more fits that are sound.
_MANY_FAILURES = 0.1  # as a share of the runs
_AT_BOUND, _OUTSIDE_INTERVAL = 1e-6, 0.01  # distances in the unit box
_UNSEEN = 10  # a standard error of so many times the whole range says only that the data do not see the parameter
_CONFOUNDED = 0.99  # the correlation at which two parameters trade off
_UNDERSTATED = 2  # how many times as far as the standard error suggests an interval may reach
_SCATTER_P_VALUE, _SCATTER_RATIO = 1e-3, 1.5  # of a variance above the stated one: it must be both sure and large


class Outcome(NamedTuple):
    """One data set's optimum, on the finest mesh that it was run on."""

    local: Local
    mesh: Mesh
    limits: Float[np.ndarray, "free 2"]  # of the profile intervals, in the unit box
    rivals: tuple[Float[np.ndarray, "rival free"], Float[np.ndarray, " rival"]]  # the best few optima, and their costs
    optimal: bool
    accurate: bool
    confirmed: bool


def _failures(predictor: Predictor) -> tuple[float, str]:
    """The share of runs that failed, and the commonest reason."""
    failed = {status: count for status, count in predictor.statuses.items() if status}
    if not failed:
        return 0.0, ""
    status = Status(max(failed, key=failed.__getitem__))
    reason = "They need far more time steps than the others." if status == Status.TOO_MANY_STEPS else status.message
    return sum(failed.values()) / predictor.statuses.total(), reason


def why_nothing_ran(predictor: Predictor) -> str:
    share, reason = _failures(predictor)
    if share < 0.5 and predictor.observed.targets:
        reason = "A target does not exist there: an equilibrium is missing, or R0 is 0 or infinite."
    return f"The likelihood could not be computed at any start. {reason} Change the bounds or the fixed parameters."


def describe(predictor: Predictor, index: int, outcome: Outcome | None, margins: Margins, settings: Settings) -> Fit:
    box, observed = predictor.box, predictor.observed
    if outcome is None:
        blank = dict.fromkeys(box.labels, np.nan)
        unknown = dict.fromkeys(box.labels, (np.nan, np.nan))
        return Fit(blank, blank, unknown, np.full((len(box),) * 2, np.nan), notes=[why_nothing_ran(predictor)])
    local, objective = outcome.local, Objective(predictor, outcome.mesh)
    point, scores = local.point[0], objective.scores(local.predicted, np.array([index]))
    margin = Margins(margins.confidence, *(each[index] for each in margins[1:]))
    covariance = uncertainty.covariance(local.information)[0] * margin.inflation
    errors = np.sqrt(np.diag(covariance))
    limits = outcome.limits if settings.profile else point[:, None] + np.outer(errors, [-1, 1]) * margin.quantile
    estimates = dict(zip(box.labels, box.values(point).tolist(), strict=True))
    pairs = list(zip(objective.terms, scores, strict=True))
    noise = {series.noise_name: float(score.noise[0, 0]) for series, score in pairs if series.noise is None}
    log_likelihood = float(sum(score.log_likelihood[0] for score in scores))
    table, misfits = _observations(objective, local, scores, index)
    pooled = [misfits[series.name] for series in observed.series or observed.targets]
    standard_errors = np.where(errors > _UNSEEN, np.inf, errors * box.derivatives(point))
    correlations = covariance / np.outer(errors, errors)
    return Fit(
        estimates=estimates,
        standard_errors=dict(zip(box.labels, standard_errors.tolist(), strict=True)),
        intervals=dict(zip(box.labels, map(tuple, box.values(limits.T).T.tolist()), strict=True)),
        correlations=correlations,
        params={name: estimates.get(name, float(value)) for name, value in predictor.reference.items()}
        | {each.parameter: estimates[each.label] for each in box.free if each.replicate == 0},
        noise=noise,
        rmse=_root_mean_square(np.concatenate(pooled)),
        rmse_by_series={name: _root_mean_square(own) for name, own in misfits.items()},
        log_likelihood=log_likelihood,
        aic=2 * (len(box) + len(noise) - log_likelihood),
        converged=outcome.optimal and outcome.accurate and outcome.confirmed,
        notes=[
            *_search_notes(predictor, outcome, limits, float(margin.rise)),
            *_parameter_notes(box, point, errors, correlations, limits, float(margin.quantile)),
            *_residual_notes(objective, local, scores, index),
        ],
        observations=table,
        band=_band(predictor, outcome, scores, covariance, margin),
        details={
            "confidence": margin.confidence,
            "intervals": "profile" if settings.profile else "standard errors",
            "likelihoods": {term.name: term.likelihood for term in objective.terms},
            "bounds": {each.label: [each.low, each.high] for each in box.free},
            "seed": int(settings.seed),
            "starts": int(settings.starts),
            "runs": predictor.runs,
            "resolution": outcome.mesh.resolution,
        },
    )


def _root_mean_square(values: Float[np.ndarray, " observation"]) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _observations(
    objective: Objective, local: Local, scores: list[Score], index: int
) -> tuple[dict[str, Shaped[np.ndarray, " row"]], dict[str, Float[np.ndarray, " observation"]]]:
    """The columns of the table of observations, and each series' misfits on its likelihood's scale."""
    observed, parts, misfits = objective.predictor.observed, [], {}
    for term, span, score in zip(objective.terms, objective.spans, scores, strict=True):
        values, fitted = term.values[index], local.predicted[0, span]
        seen = ~np.isnan(values)
        misfits[term.name] = misfit(term.likelihood, values, term.mean(fitted))[seen]
        columns = {
            "series": np.full(values.size, term.name),
            "replicate": np.where(np.isnan(term.times), "", np.array(observed.replicates)[term.replicates]),
            "time": term.times + observed.start_time,
            "observed": values - term.offset,
            "fitted": fitted,
            "residual": score.residuals[0],
        }
        parts.append({name: column[seen] for name, column in columns.items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, misfits


def _band(
    predictor: Predictor,
    outcome: Outcome,
    scores: list[Score],
    covariance: Float[np.ndarray, "free free"],
    margin: Margins,
) -> dict[str, np.ndarray]:
    observed = predictor.observed
    if not observed.series:
        return {}
    times = predictor.band_times()
    found = differences(lambda points: predictor.curves(points, outcome.mesh, times), outcome.local.point, True)
    curves = found.values.reshape(-1, len(predictor.outputs), times.size)
    slopes = found.slopes.reshape(*curves.shape, -1)
    variances = np.maximum(np.einsum("roti,ij,rotj->rot", slopes, covariance, slopes), 0)
    bands = []
    for series, score in zip(observed.series, scores, strict=False):
        output = predictor.outputs.index(series.output)
        bands.append(uncertainty.band(series, score, curves[:, output], variances[:, output], margin))
    return {
        "series": np.array([series.name for series in observed.series]),
        "replicate": np.array(observed.replicates if len(curves) > 1 else [""]),
        "time": times + observed.start_time,
    } | {name: np.array([each[name] for each in bands]) for name in uncertainty.BAND}


def _search_notes(
    predictor: Predictor, outcome: Outcome, limits: Float[np.ndarray, "free 2"], rise: float
) -> Iterator[str]:
    if not outcome.optimal:
        yield (
            "The search did not converge: the fit could still be improved, or the model fails close by. Narrow the "
            "bounds, or free fewer parameters."
        )
    if not outcome.confirmed:
        yield (
            f"The search did not converge: only one of {MOST_SEARCHES} independent searches found this optimum, so a "
            "better one may exist. Narrow the bounds, or raise starts."
        )
    if not outcome.accurate:
        yield (
            "The fit did not converge: it still changes on the finest mesh. The model may be chaotic here, or have a "
            'sharp pulse, which engine = "cohorts" suits.'
        )
    points, costs = outcome.rivals
    outside = ((points < limits[:, 0] - _OUTSIDE_INTERVAL) | (points > limits[:, 1] + _OUTSIDE_INTERVAL)).any(1)
    as_good = costs < costs[0] + rise
    for rival in points[1:][(outside & as_good)[1:]][:1]:
        values = zip(predictor.box.labels, predictor.box.values(rival), strict=True)
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in values)
        yield (
            f"Another optimum, outside the intervals, fits about as well: {listed}."
            " The data cannot choose between them; bounds or a prior can."
        )
    share, reason = _failures(predictor)
    if share > _MANY_FAILURES:
        yield f"{share:.0%} of the runs failed, so part of the range was not searched. {reason}"


def _parameter_notes(
    box: Box,
    point: Float[np.ndarray, " free"],
    errors: Float[np.ndarray, " free"],
    correlations: Float[np.ndarray, "free free"],
    limits: Float[np.ndarray, "free 2"],
    quantile: float,
) -> Iterator[str]:
    for index, free in enumerate(box.free):
        bounds = f"lower bound {free.low:g}", f"upper bound {free.high:g}"
        reaches = bool(limits[index, 0] <= 0), bool(limits[index, 1] >= 1)
        at = bool(point[index] < _AT_BOUND), bool(point[index] > 1 - _AT_BOUND)
        if all(reaches) or errors[index] > (_UNSEEN if any(at) else 1):
            twins = [name for name, r in zip(box.labels, correlations[index], strict=True) if abs(r) > _CONFOUNDED]
            twins.remove(free.label)
            why = f"it trades off against {', '.join(twins)}" if twins else "the data say little about it"
            yield f"{free.label} cannot be identified within its bounds: {why}. Fix it, give it a prior, or add data."
        elif any(at):
            yield (
                f"{free.label} is at its {bounds[at[1]]}, so its standard error does not hold. Widen the bound, unless "
                "it is a true limit."
            )
        elif any(reaches):
            yield f"The interval of {free.label} is cut off by its {bounds[reaches[1]]}: the data set no limit there."
        elif (abs(limits[index] - point[index]) > _UNDERSTATED * quantile * errors[index]).any():
            yield f"The standard error of {free.label} understates its uncertainty. Quote its interval instead."
        if np.isnan(limits[index]).any():
            yield f"A limit of the interval of {free.label} was not found: the model fails or jumps on the way to it."


def _residual_notes(objective: Objective, local: Local, scores: list[Score], index: int) -> Iterator[str]:
    from scipy.special import chdtrc

    correlations, trends = objective.autocorrelation(scores)[:, :, 0]
    for number, (term, span, score) in enumerate(zip(objective.terms, objective.spans, scores, strict=True)):
        values, squares = term.values[index], float((score.residuals**2).sum())
        count = int(np.isfinite(values).sum())
        if score.exact[0]:
            yield f"{term.name} is matched to the solver's accuracy, so the standard errors reflect that, not noise."
        elif number < trends.size and trends[number] > SIGNIFICANT_TREND:
            r = correlations[number]
            yield (
                f"Successive residuals of {term.name} are correlated ({r:.2f}), so the model misses a pattern. "
                "Standard errors and intervals assume independence, and may be "
                f"{np.sqrt((1 + r) / (1 - r)):.1f} times too narrow or more."
            )
        is_overdispersed = chdtrc(count, squares) < _SCATTER_P_VALUE and squares > _SCATTER_RATIO * count
        if term.noise is not None and is_overdispersed:
            if number >= trends.size:
                yield f"The target {term.name} is missed by {np.sqrt(squares):.1f} standard deviations."
            else:
                is_poisson = term.likelihood == "poisson"
                fix = 'Use likelihood = "negative_binomial".' if is_poisson else "Let it be estimated."
                yield (
                    f"{term.name} scatters {np.sqrt(squares / count):.1f} times as widely as its noise allows, so the "
                    f"standard errors are too small. {fix}"
                )
        estimates_dispersion = term.noise is None and term.likelihood == "negative_binomial"
        if estimates_dispersion and score.noise[0, 0] > DISPERSIONS[1] / 2:
            yield f'{term.name} scatters no more than Poisson counts do, so likelihood = "poisson" fits as well.'
        if empty := int(((term.mean(local.predicted[0, span]) <= term.least_mean) & (values > 0)).sum()):
            yield (
                f"The model predicts none of {term.name} at {empty} of the times when some were seen, which distorts "
                "the fit. Check the initial state."
            )
