"""`fit`: from observations to estimates, by a search, a refinement and a check."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Unpack, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxpop.calibration import uncertainty
from jaxpop.calibration.columns import Data
from jaxpop.calibration.descent import descend
from jaxpop.calibration.objective import Objective, Sets
from jaxpop.calibration.observations import ObservationOptions, Observations, gather
from jaxpop.calibration.parameters import Points, free_parameters
from jaxpop.calibration.predictions import DIAGONAL, Mesh, Predictor
from jaxpop.calibration.refine import carry_over, refine
from jaxpop.calibration.report import Outcome, describe, why_nothing_ran
from jaxpop.calibration.result import Fit
from jaxpop.calibration.search import Basins, latin_hypercube, search
from jaxpop.calibration.settings import FitOptions, Settings
from jaxpop.core.model import Given, Model
from jaxpop.core.peaks import with_shoulders
from jaxpop.core.validity import complete
from jaxpop.errors import InputError, SolverError
from jaxpop.numerics.devices import find_devices, on_host

if TYPE_CHECKING:
    from optax import GradientTransformation

# Resolutions. A search is quickest on the coarsest, but its optima may then be the mesh's and not the model's.
_COARSEST = 4
_FINEST_SEARCH = 32
_FINEST = 128  # which is checked against twice that
_SEARCH_ERROR_OF_NOISE, _SEARCH_ERROR_OF_VALUE = 0.3, 0.03  # a search's mesh may err by the larger of these shares
_JUDGED_SETS = 5  # the data sets at whose optima that is tested

_PILOTS = 15  # runs that show how many time steps are usual
_EXAMINED = 32  # points of the box at which the rates are examined for narrow peaks
_RIVALS, _RIVAL_COST = 3, 10  # so many optima, within this cost of the best, are ranked again on a fine mesh
_RIVAL_TOLERANCE, _RIVAL_STEPS = 0.5, 20  # enough to rank them
_BEATEN_BY, _ATTEMPTS = 0.05, 3  # a profile that finds a cost this much lower starts the refinement again, so often


def fit(
    model: Model,
    params: Given = None,
    *,
    free: Mapping[str, object],
    data: Data | None = None,
    time: str = "time",
    observe: Mapping[str, object] | None = None,
    likelihood: str = "normal",
    bins: Mapping[str, object] | None = None,
    replicate: str | None = None,
    start_time: float | None = None,
    targets: Mapping[str, object] | None = None,
    starts: int = 1024,
    optimizer: str | GradientTransformation = "lbfgs",
    profile: bool = True,
    confidence: float = 0.95,
    engine: str = "auto",
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
    device: str | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, searching the whole range between their bounds.

    Args:
        params: Replaces some or all of the model's own. Those that are free are one of the starts.
        free: For each parameter to estimate, `[low, high]`, or a dict of `bounds`, `log`, `prior` and `each`.
        data: The path of a CSV or xlsx file, what `read_table` gives, a DataFrame or a dict of columns, with NaN
            for gaps. Rows may come in any order, and share times.
        time: The column of times.
        observe: For each total, its column or columns, or a dict of `column`, `total`, `likelihood`, `sd`,
            `dispersion` and `offset`. By default, the columns that are named after totals.
        likelihood: "normal", "lognormal", "poisson" or "negative_binomial".
        bins: Further totals to observe: the number within `[from, to]` of age or size.
        replicate: The column that says which replicate a row belongs to.
        start_time: The data's time at which the initial state holds. By default 0.
        targets: `[value, sd]` for "R0", "growth_rate" or "equilibrium_TOTAL".
        starts: How many points each search screens. With 0, only `params` is refined.
        optimizer: "lbfgs", "adam" or an optax optimiser, for the refinement.
        profile: Whether intervals follow the profile likelihood. Otherwise they come from the standard errors.
        confidence: The level of intervals and bands.
        engine: As in `simulate`.
        seed: The same seed gives the same result.
        progress: Called with a line of text at each stage.
        device: "cpu", "gpu" or "tpu", for the wide batches of the search. By default an accelerator if there is one.
            The refinement is a few runs wide, and always takes the CPU.
    """
    observed = ObservationOptions(time=time, observe=observe, likelihood=likelihood, bins=bins, replicate=replicate)
    observed |= ObservationOptions(start_time=start_time, targets=targets)
    settings = Settings(starts, optimizer, profile, confidence, engine, seed, progress, device)
    (result,) = fit_many(model, params, free=free, data=[data], **observed, **settings._asdict())
    if not np.isfinite(result.log_likelihood):
        raise SolverError(result.notes[0])
    return result


def fit_many(
    model: Model,
    params: Given = None,
    *,
    free: Mapping[str, object],
    data: Sequence[Data | None],
    **arguments: Unpack[FitOptions],
) -> list[Fit]:
    """Fit a list of data sets as one batch, each on its own. They must share their times, and may differ in gaps.

    The arguments are those of `fit`. A data set that cannot be fitted gives NaN and a note, and spoils no other.
    """
    if not isinstance(data, list | tuple) or not data:
        raise InputError("fit.data: give a list of data sets. For a single one, use fit.")
    settings = Settings.among(arguments)
    about_data = cast(
        ObservationOptions, {name: own for name, own in arguments.items() if name not in Settings._fields}
    )
    settings.check()
    device = find_devices(settings.device)[0]
    with on_host():
        return _fit_many(model, params, free, data, about_data, settings, device)


def _fit_many(
    model: Model,
    params: Given,
    free: Mapping[str, object],
    data: Sequence[Data | None],
    arguments: ObservationOptions,
    settings: Settings,
    device: jax.Device,
) -> list[Fit]:
    model, values = complete(model, params)
    observed = gather(model, data, **arguments)
    box = free_parameters(observed.model, free, observed.replicates)
    _require_enough(observed, len(box))
    # A narrow peak in a rate needs breaks of its own, and may exist in only part of the box.
    points = latin_hypercube(len(box), _EXAMINED, np.random.default_rng(0))
    examined = box.values(np.vstack([points, np.outer(DIAGONAL, np.ones(len(box)))]))
    varied = {each.parameter: own for each, own in zip(box.free, examined.T, strict=True)}
    if (widened := with_shoulders(model, values | varied)) is not model:
        observed = gather(widened, data, **arguments)

    predictor, start = Predictor(observed, box, values, settings.engine, device), box.point(values)
    settings.report("Compiling the model")
    predictor.centre_on(start)
    basins, resolution = _explore(predictor, start, len(data), settings)
    margins = uncertainty.margins(observed, len(box), len(data), settings.confidence)
    outcomes = _settle(predictor, resolution, basins, margins, settings)
    if not outcomes:
        raise SolverError(why_nothing_ran(predictor))
    return [describe(predictor, index, outcomes.get(index), margins, settings) for index in range(len(data))]


def _require_enough(observed: Observations, size: int) -> None:
    """With no more observations than parameters a series can be matched exactly, which tells nothing of its noise."""
    for series in observed.series:
        seen = np.isfinite(series.values).sum(1).min()
        estimates_sd = series.noise is None and series.likelihood != "negative_binomial"
        if estimates_sd and seen <= size:
            raise InputError(
                f"fit.observe.{series.name}: {seen} observations are too few to estimate their noise as well as "
                f"{size} parameters. Free fewer, or give the noise, as in {series.name} = {{ column = ..., sd = 0.1 }}."
            )


def _explore(
    predictor: Predictor, start: Float[np.ndarray, " free"], count: int, settings: Settings
) -> tuple[list[Basins], int]:
    """Search on the coarsest mesh that describes the optima it finds. Also gives the resolution to go on with."""
    rng, resolution = np.random.default_rng(settings.seed), _COARSEST
    if not settings.starts:
        predictor.allow_steps(start[None], Mesh(2 * resolution, True))
        return [Basins(start[None], np.zeros(1), True)] * count, 2 * resolution
    predictor.compile_ahead(Mesh(2 * resolution, True))
    predictor.allow_steps(np.vstack([start, latin_hypercube(start.size, _PILOTS, rng)]), Mesh(resolution, False))
    while True:
        predictor.compile_ahead(Mesh(4 * resolution, True))  # which will check the refinement
        objective = Objective(predictor, Mesh(resolution, False))
        basins = search(objective, start, count, settings.starts, rng, settings.report)
        sets = np.flatnonzero([own.costs.size for own in basins])[:_JUDGED_SETS]
        if resolution >= (_FINEST_SEARCH if sets.size else 2 * _COARSEST) or not predictor.observed.series:
            return basins, max(resolution, 2 * _COARSEST)
        resolution *= 2
        if sets.size and _is_fine_enough(objective, np.array([basins[index].points[0] for index in sets]), sets):
            return basins, resolution


def _is_fine_enough(objective: Objective, points: Points, sets: Sets) -> bool:
    """Whether a search's mesh errs by well under the noise, or by a few percent, at most of these points."""
    coarse = objective.predictor.values(points, objective.mesh)
    fine = objective.predictor.values(points, Mesh(2 * objective.mesh.resolution, True))
    scales = np.concatenate([score.scales for score in objective.scores(coarse, sets)], 1)
    errors = (fine - coarse) / np.maximum(_SEARCH_ERROR_OF_NOISE * scales, _SEARCH_ERROR_OF_VALUE * abs(coarse))
    return bool(np.mean((errors**2).mean(1) < 1) >= 0.5)


def _rivals(
    objective: Objective, basins: list[Basins]
) -> dict[int, tuple[Float[np.ndarray, "rival free"], Float[np.ndarray, " rival"]]]:
    """For each data set that has any, the best few optima by rising cost. A coarse mesh may have misranked them."""
    close = [own.points[own.costs < own.costs[:1].sum() + _RIVAL_COST][:_RIVALS] for own in basins]
    sets = np.repeat(np.arange(len(basins)), [len(points) for points in close])
    if not sets.size:
        return {}
    local = descend(objective, objective(np.concatenate(close), sets), sets, _RIVAL_TOLERANCE, _RIVAL_STEPS)
    order = np.argsort(local.cost, kind="stable")
    ranked = {int(index): order[(sets[order] == index) & np.isfinite(local.cost[order])] for index in np.unique(sets)}
    return {index: (local.point[rows], local.cost[rows]) for index, rows in ranked.items() if rows.size}


def _settle(
    predictor: Predictor, resolution: int, basins: list[Basins], margins: uncertainty.Margins, settings: Settings
) -> dict[int, Outcome]:
    """Refine each data set's optimum on ever finer meshes, until the next leaves it in place."""
    if found := [own.points[0] for own in basins if own.costs.size]:
        predictor.centre_on(np.median(found, 0))
    rivals = _rivals(Objective(predictor, Mesh(resolution, True)), basins)
    points = {index: own[0][0] for index, own in rivals.items()}
    outcomes: dict[int, Outcome] = {}
    while points:
        settings.report(f"Refining at resolution {resolution}")
        objective, finer = (Objective(predictor, Mesh(level, True)) for level in (resolution, 2 * resolution))
        for attempt in range(_ATTEMPTS):
            sets = np.array([index for index in points if attempt == 0 or index in outcomes])
            if not sets.size:
                break
            local, optimal = refine(objective, np.array([points[index] for index in sets]), sets, settings.optimizer)
            fine, accurate = carry_over(finer, local, sets)
            done = accurate | (resolution >= _FINEST)
            limits, lowest = np.full((*local.point.shape, 2), np.nan), local.take(np.arange(sets.size))
            if settings.profile and (rows := np.flatnonzero(done & np.isfinite(local.cost))).size:
                settings.report("Following the profile likelihoods")
                walked = Objective(predictor, objective.mesh, steer=True)
                limits[rows], met = uncertainty.profile(walked, local.take(rows), sets[rows], margins.rise[sets[rows]])
                lowest.put(rows, met)
            # A profile can stray into a better optimum. Then all starts again from there.
            beaten = lowest.cost < local.cost - _BEATEN_BY
            for row, index in enumerate(sets.tolist()):
                outcomes.pop(index, None)
                points[index] = (lowest if beaten[row] else fine).point[row]
                best, mesh = (fine, finer.mesh) if np.isfinite(fine.cost[row]) else (local, objective.mesh)
                if done[row] and np.isfinite(best.cost[row]):
                    verdicts = bool(optimal[row] and not beaten[row]), bool(accurate[row]), basins[index].confirmed
                    outcomes[index] = Outcome(best.take(np.array([row])), mesh, limits[row], rivals[index], *verdicts)
                if done[row] and (attempt == _ATTEMPTS - 1 or not beaten[row]):
                    del points[index]
        resolution *= 2
    return outcomes
