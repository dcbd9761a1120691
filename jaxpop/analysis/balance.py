"""The equations of a steady state: births replace themselves, the environment rests, and the feedback is met."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpop.analysis.paths import Meshes, Path, follow_all, sample, weigh
from jaxpop.analysis.quadrature import Errors, measure
from jaxpop.analysis.unknowns import Unknowns, absent, unknowns
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope


@dataclass(frozen=True)
class Balance:
    """A model's steady-state equations at given parameters. A `state` holds the coordinates of its Unknowns."""

    model: Model
    params: Params
    stalls: bool = True

    @property
    def layout(self) -> Unknowns:
        return unknowns(self.model)

    def paths(self, state: Array, meshes: Meshes) -> dict[str, Path]:
        values = self.layout.named(state)
        return follow_all(Scope(self.model, self.params | values), meshes, 0.0, self.stalls, values)

    def census(self, values: Array, nodes: dict[str, tuple[Array, Array]]) -> Scope:
        """The scope of a population given as each stage's positions and numbers, in the environment of `values`."""
        inner = self.layout.environment
        environment = dict(zip(self.layout.names[inner], values[inner], strict=True))
        return Scope(self.model, self.params | environment, {name: sample(*each) for name, each in nodes.items()})

    def scope(self, state: Array, paths: dict[str, Path]) -> Scope:
        return self.census(self.layout.values(state), {name: (path.x, path.number) for name, path in paths.items()})

    def responses(self, scope: Scope) -> Array:
        """For each unknown, the value that the population gives it; for an environment variable, its rate of change."""
        changes = self.model.environment
        return jnp.stack([changes[name](scope) if name in changes else scope[name] for name in self.layout.names])

    def mismatch(self, state: Array, paths: dict[str, Path]) -> Array:
        """Zero at a steady state. For what is absent it is positive if it can invade."""
        layout = self.layout
        responses, values = self.responses(self.scope(state, paths)), layout.values(state)
        births, inner = slice(layout.species), layout.environment
        replacement = jnp.log(jnp.maximum(responses[births] / values[births], jnp.finfo(state.dtype).tiny * 1e8))
        per_head = jnp.arcsinh(responses[layout.species : layout.optional] / values[layout.species : layout.optional])
        integrals = jnp.arcsinh(responses[inner.stop :] / layout.scales[inner.stop :]) - state[inner.stop :]
        return jnp.concatenate([replacement, per_head, responses[layout.optional : inner.stop], integrals])

    def residual(self, state: Array, meshes: Meshes) -> Array:
        return self.pinned(state, self.mismatch(state, self.paths(state, meshes)))

    def pinned(self, state: Array, mismatch: Array) -> Array:
        """The mismatch, with what is absent held so."""
        return mismatch if self.layout.optional == 1 else jnp.where(self.layout.missing(state), state - absent(), mismatch)

    def totals(self, state: Array, paths: dict[str, Path]) -> dict[str, Array]:
        layout, model = self.layout, self.model
        missing = layout.missing(state)
        values = jnp.where(missing, 0, layout.values(state))
        gone = dict(zip(model.births, missing, strict=False))
        nodes = {name: (p.x, jnp.where(gone[model.species_of(name)], 0, p.number)) for name, p in paths.items()}
        scope = self.census(values, nodes)
        births = dict(zip(model.births, values, strict=False)) | {"births": values[: layout.species].sum()}
        return {name: births[name] if name in births else scope[name] + 0 * state[0] for name in model.outputs}

    def errors(self, state: Array, meshes: Meshes) -> Errors:
        def integrands(meshes: Meshes) -> tuple[dict[str, Path], dict[str, Array]]:
            paths = self.paths(state, meshes)
            scope = self.scope(state, paths)

            def part(stage: str, weights: dict) -> Array:
                return weigh(weights[stage](scope.stage(stage)) if stage in weights else jnp.zeros(()), paths[stage].number)

            return paths, {name: jnp.stack([part(name, dict(w)) for w in self.model.integrals.values()]) for name in paths}

        return measure(self.model, integrands, meshes)
