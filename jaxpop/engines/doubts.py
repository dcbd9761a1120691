"""Warns of a run that will not be what was meant: by its initial state, or by growth that runs away.

Growth such as s² takes individuals to an infinite size in a finite time: ∫ ds / growth converges. No engine can follow
them there. Both keep them, where R0 and the equilibria take them to have left the range.
"""

import warnings
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import alone, empty_at_start
from jaxpop.errors import ModelWarning
from jaxpop.numerics.flow import HOST

_EDGES = np.append(0, 2.0 ** np.arange(-20, 60, 0.25))  # distances from the start
_FAR = _EDGES[1:] > 2.0**50
_CONVERGED = 1e-3  # the share of the time that is spent so far out
_ANYONE = 1e-6  # the share that lives to get there


def _rates(static: tuple[Model, str], params: Params) -> Float[Array, "2 interval"]:
    """Growth and mortality in an empty world."""
    model, name = static
    stage, world = model.stages[name], empty_at_start(model, params)
    x = stage.start(params) + (_EDGES[:-1] + _EDGES[1:]) / 2
    here = alone(world, name, x)
    return jnp.stack([jnp.broadcast_to(rate(here), x.shape) for rate in (stage.growth, stage.mortality)])


def warn_of_run(model: Model, horizon: float, *cases: Params) -> None:
    """Once for each kind of doubt, at the first parameters that raise it."""
    of_start = (model.initial_doubt(model, params) for params in cases if model.initial_doubt)
    for doubts in (of_start, _runaways(model, horizon, cases)):
        with np.errstate(all="ignore"):
            doubt = next(filter(None, doubts), "")
        if doubt:
            warnings.warn(doubt, ModelWarning, stacklevel=3)


def _runaways(model: Model, horizon: float, cases: Sequence[Params]) -> Iterator[str]:
    """A message wherever some get to infinity within the horizon."""
    for name in sorted(model.unbounded):
        stage = model.stages[name]
        if stage.variable not in model.reads(stage.growth) or model.tracks_individuals:
            continue
        for params in cases:
            growth, mortality = HOST.call(_rates, (model, name), params)
            durations = np.where(growth > 0, np.diff(_EDGES) / growth, np.inf)
            time, survival = durations.sum(), np.exp(-(mortality * durations).sum(where=durations > 0))
            if time < horizon and durations[_FAR].sum() < _CONVERGED * time and survival > _ANYONE:
                yield (
                    f"rates.growth: {stage.variable} becomes infinite at an age of about {time:.2g}, which a share of "
                    f"{survival:.2g} lives to reach. A simulation keeps those individuals, but R0 and the equilibria "
                    "let them leave. Give the range an end, or let growth level off."
                )
