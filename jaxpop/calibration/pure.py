"""The log-likelihood as a pure function of the parameters, for samplers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpop.calibration.columns import Data
from jaxpop.calibration.kernels import target_values
from jaxpop.calibration.likelihoods import log_density
from jaxpop.calibration.observations import ObservationOptions, Observations, Series, gather
from jaxpop.calibration.parameters import replicate_label
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.validity import complete
from jaxpop.engines.simulation import simulate
from jaxpop.errors import InputError, suggest


def log_likelihood(
    model: Model,
    params: Given = None,
    *,
    data: Data | None = None,
    rtol: float = 1e-3,
    engine: str = "auto",
    resolution: int | None = None,
    **observations: Unpack[ObservationOptions],
) -> Callable[[Mapping[str, ArrayLike]], Float[Array, ""]]:
    """A function from a dict of values to the log-likelihood, which composes with `jit`, `vmap` and `grad`.

    The dict holds the parameters that differ from `params`, and the noise of each series that does not state its own:
    `sd_SERIES` or `dispersion_SERIES`. `fit.estimates | fit.noise` is such a dict. Where the model fails, or misses
    `rtol`, the result is minus infinity.

    Args:
        params: Replaces some or all of the model's own. The mesh is chosen for these, so give a fit's `params`.
        rtol, engine, resolution: As in `simulate`.
        **observations: With `data`, as in `fit`: time, observe, likelihood, bins, replicate, start_time, targets.
    """
    model, values = complete(model, params)
    if params:
        model = model.replace({name: float(value) for name, value in values.items()})
    observed = gather(model, [data], **observations)
    model = observed.model
    outputs = list(dict.fromkeys(series.output for series in observed.series))

    def totals(params: Params) -> dict[str, Float[Array, " time"]]:
        run = simulate(model, params, observed.times, rtol=rtol, totals=outputs, engine=engine, resolution=resolution)
        return dict(run.totals)

    @jax.jit
    def evaluate(given: Mapping[str, ArrayLike]) -> Float[Array, ""]:
        shared, separate = _split(observed, given)
        # Traced even if only the noise is given, so that a failure is a number and not an exception.
        shared = shared or {name: jnp.asarray(value) for name, value in list(model.params.items())[:1]}
        total = jnp.zeros(())
        if observed.series:
            run = jax.vmap(lambda own: totals(shared | own))(separate) if separate else totals(shared)
            for series in observed.series:
                at = np.searchsorted(observed.times, series.times)
                total += _sum(series, run[series.output][(series.replicates, at) if separate else at], given)
        if observed.targets:
            if differing := separate.keys() & model.needs(*model.dynamics()):
                raise InputError(f"{min(differing)}: with targets, only the initial state can differ by replicate.")
            found = target_values(model, tuple((each.name, each.equilibrium) for each in observed.targets), shared)
            total += sum(_sum(target, value, given) for target, value in zip(observed.targets, found, strict=True))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    return evaluate


def _sum(series: Series, predicted: Float[Array, "*observation"], given: Mapping[str, ArrayLike]) -> Float[Array, ""]:
    noise = given[series.noise_name] if series.noise is None else series.noise[0]
    return log_density(series.likelihood, series.values[0], series.mean(predicted), noise).sum()


def _split(observed: Observations, given: Mapping[str, ArrayLike]) -> tuple[Params, Params]:
    """The parameters that all replicates share, and those with a value for each."""
    params, noises = observed.model.params, [series.noise_name for series in observed.series if series.noise is None]
    labels = {name: [replicate_label(name, each) for each in observed.replicates] for name in params}
    known = [*params, *noises, *(label for own in labels.values() for label in own)]
    for name in given:
        if name not in known:
            raise InputError(f"the log-likelihood has no parameter '{name}'. {suggest(name, [*params, *noises])}")
    for name in noises:
        if name not in given:
            raise InputError(
                f"the log-likelihood needs the noise '{name}'. Add it to the dict, or state it in observe."
            )
    separate = {
        name: jnp.array([given.get(label, given.get(name, params[name])) for label in own], float)
        for name, own in labels.items()
        if given.keys() & own
    }
    return {name: given[name] for name in params if name in given}, separate
