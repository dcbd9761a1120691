"""The equations of a steady state: births replace themselves, the environment rests, and the feedback is met."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis.equilibria.rounding import rounds_off
from jaxpop.analysis.life.mesh import carried
from jaxpop.analysis.lifetime.coordinates import fed_from_outside
from jaxpop.analysis.lifetime.equations import Evaluation
from jaxpop.analysis.lifetime.paths import Meshes, Path, follow_all, is_lean, sample, weigh
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.core.features import feature_count, offsets
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Sample, Scope
from jaxpop.numerics.precision import by_precision

Values = Array | list[Array]  # of the unknowns

_CLEAR_OF_UNDERFLOW = 1e8  # the least ratio whose logarithm is taken, in multiples of the smallest float


class Balance:
    """A model's steady-state equations at given parameters. A `state` holds the coordinates of its Unknowns."""

    def __init__(self, model: Model, params: Params, stalls: bool) -> None:
        self.model, self.params, self.stalls, self.layout = model, params, stalls, unknowns(model)

    def frozen(self, values: Values, lean: bool = False) -> Scope:
        """The scope that growth and mortality are read in."""
        return Scope(self.model, self.params | dict(zip(self.layout.names, values, strict=True)), plain=lean)

    def paths(self, values: Values, meshes: Meshes) -> dict[str, Path]:
        scope = self.frozen(values, is_lean(meshes, self.stalls))
        return follow_all(scope, meshes, 0.0, self.stalls, {name: scope[name] for name in self.model.births})

    def samples(self, paths: dict[str, Path], lean: bool = False) -> dict[str, Sample]:
        return {name: sample(p.x, p.number, carried(self.model, name, p.life), lean) for name, p in paths.items()}

    def census(self, values: Values, samples: dict[str, Sample], lean: bool = False) -> Scope:
        """The scope of a population, in the environment of `values`."""
        inner = self.layout.environment
        environment = {name: values[index] for index, name in list(enumerate(self.layout.names))[inner]}
        return Scope(self.model, self.params | environment, samples, lean)

    def responses(self, scope: Scope) -> Array:
        """For each unknown, the value that the population gives it; for an environment variable, its rate of change."""
        changes = self.model.environment
        return jnp.stack([changes[name](scope) if name in changes else scope[name] for name in self.layout.names])

    def compare(self, state: Array, responses: Array) -> Array:
        """Births as a log ratio, what can be absent as growth per head, and integrals in their own coordinate."""
        layout = self.layout
        is_births = np.arange(state.size) < layout.species
        ratio = responses / jnp.where(layout.is_optional, layout.values(state), layout.scales)
        least = jnp.finfo(state.dtype).tiny * _CLEAR_OF_UNDERFLOW
        # Births that have rounded to 0 keep their slope, by which a search knows them from none at all.
        mismatch = jnp.where(is_births, jnp.log(jnp.maximum(ratio, least)) + jnp.where(ratio == 0, ratio, 0), ratio)
        squashed = layout.is_integral | (layout.is_optional & ~is_births)
        if not squashed.any():
            return mismatch
        return jnp.where(squashed, jnp.arcsinh(ratio) - layout.is_integral * state, mismatch)

    def _solve(self, state: Array, meshes: Meshes) -> tuple[Array, Array, dict[str, Path], Scope]:
        values = self.layout.each_value(state)
        paths = self.paths(values, meshes)
        lean = is_lean(meshes, self.stalls)
        scope = self.census(values, self.samples(paths, lean), lean)
        state, responses = jnp.asarray(state), self.responses(scope)
        mismatch = self.compare(state, responses)
        if rounds_off(self.model):
            is_rare = self.layout.missing(state) & ~fed_from_outside(mismatch)
            mismatch = self.compare(state, jnp.where(is_rare, self._linear_responses(values, paths), responses))
        return mismatch, jnp.stack(values), paths, scope

    def _linear_responses(self, values: Values, paths: dict[str, Path]) -> Array:
        """Each unknown times the slope of its response by it. For what is absent that is the response, unrounded."""
        species = {stage: self.layout.names.index(self.model.species_of(stage)) for stage in paths}

        def responses(factors: Array) -> Array:
            scaled = {name: path._replace(number=path.number * factors[species[name]]) for name, path in paths.items()}
            return self.responses(self.census(jnp.stack(values) * factors, self.samples(scaled)))

        linear = jnp.diagonal(jax.jacfwd(responses)(jnp.ones(len(values))))
        return jnp.where(linear == 0, by_precision(0, np.nan), linear)  # in float32 a slope of 0 may be an underflow

    def mismatch(self, state: Array, meshes: Meshes) -> Array:
        """Zero at a steady state. For what is absent it is positive if it can invade."""
        return self._solve(state, meshes)[0]

    def evaluate(self, state: Array, meshes: Meshes) -> Evaluation:
        model, layout = self.model, self.layout
        mismatch, values, paths, scope = self._solve(state, meshes)

        felt = None
        if feature_count(model):
            given = self.params | dict(zip(layout.names, values, strict=True))
            felt = offsets(model, Scope(model, given, scope.samples, scope.plain))

        def part(stage: str, name: str) -> Array:
            weight = model.integrals[name].get(stage)
            return weigh(weight(scope.stage(stage)) if weight else jnp.zeros(()), paths[stage].number)

        parts = {stage: jnp.stack([part(stage, name) for name in model.integrals]) for stage in paths}
        if layout.optional > 1:  # what is absent is reported as exactly zero
            missing = layout.missing(jnp.asarray(state))
            gone = dict(zip(model.births, missing, strict=False))
            values = jnp.where(missing, 0, values)
            left = {s: p._replace(number=jnp.where(gone[model.species_of(s)], 0, p.number)) for s, p in paths.items()}
            scope = self.census(values, self.samples(left))
        births = dict(zip(model.births, values, strict=False)) | {"births": values[: layout.species].sum()}
        totals = {name: births[name] if name in births else scope[name] for name in model.outputs}
        return Evaluation(mismatch, totals, paths, parts, felt)
