"""The distinct solutions that a search has come upon, each to a checked accuracy."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Bool

from jaxpop import progress
from jaxpop.analysis.cycles import checking, measures
from jaxpop.analysis.cycles.checking import Checked
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.core.model import Model
from jaxpop.core.rate import Rate
from jaxpop.core.scope import Scope

_STILL = 1e-6  # an orbit of an autonomous model that swings less than this share is an equilibrium
SAME_ROUGH, _SAME_CHECKED = 2e-4, 1e-4  # solutions whose measures differ by a smaller share are one
_FEW, _ARBITRARY = 1e-9, 0.7  # at which a reset is tried: its own variable, and all else that it may read


@lru_cache(maxsize=64)
def may_be_absent(model: Model) -> list[str]:
    """The environment variables that stay zero once they are, as a predator does, and that no event wipes out."""

    def keeps_sign(name: str, reset: Rate) -> bool:
        others = dict.fromkeys([*model.integrals, *model.environment, "t"], _ARBITRARY)
        with jax.core.eval_context():
            none, few = (float(reset(Scope(model, model.params | others | {name: value}))) for value in (0.0, _FEW))
        return none == 0 < few

    layout = unknowns(model)
    return [
        name
        for name in layout.names[layout.species : layout.optional]
        if all(
            keeps_sign(name, event.environment[name]) for event in model.events.values() if name in event.environment
        )
    ]


def may_be_logarithm(model: Model) -> Bool[np.ndarray, " value"]:
    return np.array([name in may_be_absent(model) for name in (*model.integrals, *model.environment)])


@dataclass
class Collection:
    checked: list[Checked] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on whatever may be missing or wrong

    def _has(self, one: measures.Measures, tolerance: float) -> bool:
        return any(one.resembles(each.measures, tolerance) for each in self.checked)

    def add(self, orbits: Iterable[Orbit]) -> list[Checked]:
        """Returns those that are new."""
        count = len(self.checked)
        for orbit in orbits:
            if self._has(measures.measure(orbit), SAME_ROUGH):
                continue
            progress.note(f"checking solution {len(self.checked) + 1}")
            found = checking.check(orbit)
            if found is None:
                self.notes.append("A periodic solution was lost on a finer grid, and is left out.")
                continue
            is_new = not self._has(found.measures, _SAME_CHECKED)
            if is_new and (orbit.model.period or found.measures.swing > _STILL):
                self.checked.append(found)
        return self.checked[count:]
