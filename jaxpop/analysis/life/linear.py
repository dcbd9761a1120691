"""The responses of a whole population of tracked individuals to a perturbation that grows as exp(λ t)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.life import coefficients as derive
from jaxpop.analysis.life.transfer import NODES, Coefficients, Entry, instant, respond, transfer
from jaxpop.analysis.lifetime.paths import RULE, Path
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.core.life.individual import individual
from jaxpop.core.model import Model
from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.linear import determinant


class Tracked(NamedTuple):
    """One stage, linearised."""

    coefficients: Coefficients
    entry: Entry
    per_birth: Float[Either, ""]  # the relative change of its inflow for one more birth
    at_entry: Float[Either, " response"]  # what those who enter add to the responses in a unit of age
    is_outlived: Bool[Either, ""]  # the life was cut short because nobody was left

    def from_panel(self, first: int) -> "Tracked":
        return self._replace(coefficients=Coefficients(*(array[first:] for array in self.coefficients)))


def linearise_lives(
    balance: Balance, values: Array, paths: dict[str, Path]
) -> tuple[Float[Array, "response unknown"], Float[Array, " response"], dict[str, tuple[Array, Tracked]]]:
    """The responses' direct derivatives, their values, and for each stage what its nodes add and its linearisation."""
    model, names = balance.model, balance.layout.names
    lives = {name: path.life for name, path in paths.items() if path.life}
    spread = {name: derive.spread(life, paths[name].number) for name, life in lives.items()}

    def responses(values: Array, populations: dict[str, derive.Population]) -> tuple[Array, Array]:
        samples = {name: derive.sample(model, name, spread[name][0], each) for name, each in populations.items()}
        return (result := balance.responses(balance.census(values, samples))), result

    populations = {name: population for name, (_, population) in spread.items()}
    (direct, slopes), found = jax.jacrev(responses, argnums=(0, 1), has_aux=True)(values, populations)
    world = derive.World(model, balance.params | dict(zip(names, values, strict=True)), derive.felt_names(model, names))
    stages = {}
    for name, life in lives.items():
        path, weights = paths[name], slopes[name].number[..., :NODES]
        given = derive.coefficients(world, name, life, *spread[name], slopes[name], path.entering[1:])
        entry = derive.entry(world, name, lives.get(model.stages[name].inflow))
        at_entry = weights[:, jnp.argmax(life.width > 0)] @ RULE.left * path.entering[0]
        # A stage that nobody reaches may start from states that make no sense.
        parts = (weights * path.number, given, entry, at_entry)
        number, given, entry, at_entry = jax.tree.map(
            lambda each, path=path: jnp.where(path.entering[0] == 0, 0, each), parts
        )
        per_birth = 1 / values[names.index(model.species_of(name))]
        stages[name] = number, Tracked(given, entry, per_birth, at_entry, ~life.has_left & (path.entering[0] != 0))
    return direct, found, stages


class Response:
    """M(λ) without its direct part, for arrays of λ of any shape."""

    def __init__(self, model: Model, stages: dict[str, Tracked], direct: Float[Either, "response unknown"]) -> None:
        self.model, self.stages, self.names = model, stages, unknowns(model).names
        felt = derive.felt_names(model, self.names)
        self.from_felt = np.array([[name == other for other in self.names] for name in felt], direct.dtype).reshape(
            -1, len(self.names)
        )
        self.panels = {
            name: transfer(each.coefficients, individual(model, name).coupled) for name, each in stages.items()
        }
        self.far_out = self._far_out(direct)

    def _far_out(self, direct: Float[Either, "response unknown"]) -> Float[Either, ""] | float:
        """What the characteristic function would tend to, if it were not divided by this."""
        inner = np.flatnonzero([name not in self.model.environment for name in self.names])
        if not self.from_felt[:, inner].any():
            return 1.0
        at_once = {name: instant(panels) @ self.from_felt for name, panels in self.panels.items()}
        for name, stage in self.stages.items():
            direct = direct + at_once[name][: len(direct)]
            if (source := self.model.stages[name].inflow) in self.stages:
                direct = direct - stage.at_entry[:, None] * at_once[source][-1]
        return determinant(np.eye(inner.size) - direct[inner][:, inner])

    def __call__(self, root: Complex[Either, "..."]) -> Complex[Either, "... response unknown"]:
        xp, size = array_library(root, *(panels.width for panels in self.panels.values())), len(self.names)
        roots, total = xp.asarray(root + 0j).ravel(), 0
        left: dict[str, tuple[Complex[Either, "... root"], ...]] = {}  # z, the delay and the births
        for name, stage in self.stages.items():
            states, births = stage.entry.by_unknown[..., None] + 0 * roots, stage.per_birth + 0 * roots
            number = xp.zeros_like(states[:1])
            if stage.entry.by_leaving is not None:
                z, delay, births = left[self.model.stages[name].inflow]
                states += (stage.entry.by_leaving[..., None, None] * xp.concatenate([z[:-1], delay])).sum(1)
                number = z[-1:] - roots * delay  # a delay that lengthens thins out the flux
            answer = respond(self.panels[name], roots, xp.concatenate([states, number]))
            left[name] = answer.leaving, answer.rows[size:], births * answer.passing
            own = np.array([other == self.model.species_of(name) for other in self.names], self.from_felt.dtype)
            total = total + (answer.rows[:size, :, None] * self.from_felt[..., None]).sum(1)
            total = total + (answer.unforced[:size] * births)[:, None] * own[:, None]
        return xp.moveaxis(total, -1, 0).reshape(*root.shape, size, size)
