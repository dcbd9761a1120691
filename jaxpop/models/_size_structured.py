"""El-Doma (2009): growth, mortality and fertility depend on size and on the numbers of juveniles and adults."""

from collections.abc import Mapping

from jaxpop.core.model import Model, Stage
from jaxpop.core.rate import RateLike, as_rate
from jaxpop.models._fields import Fields
from jaxpop.models._seasons import Events, Seasons
from jaxpop.models.template import Template, condition, formulas


def _equations(has_initial: bool) -> Fields:
    stage = Stage(
        "s", 0, "max_size", growth="growth", mortality="mortality", initial="density" if has_initial else None
    )
    return {
        "stages": {"density": stage},
        "integrals": {
            "J": formulas(density="s < maturation_size"),
            "A": formulas(density="s >= maturation_size"),
            "offspring": formulas(density="where(s >= maturation_size, fertility, 0)"),
        },
        "rates": formulas(P="J + A"),
        "births": formulas(births="offspring"),
        "ideal_births": as_rate("offspring", "births"),
        "parents": {"births": ("offspring",)},
        "totals": ("P", "J", "A"),
        "conditions": (condition("0 <= maturation_size < max_size", "it must be at least 0 and below max_size."),),
    }


TEMPLATE = Template(
    name="size_structured",
    summary="Size structure in which every rate feels the juveniles and the adults (El-Doma 2009)",
    structural=("maturation_size", "max_size"),
    rates=dict.fromkeys(("growth", "mortality", "fertility"), ("s", "J", "A", "P")),
    initial={"density": "s"},
    equations=_equations,
)


def size_structured(
    params: Mapping[str, float] | None = None,
    *,
    seasons: Seasons | None = None,
    events: Events | None = None,
    **rates: RateLike,
) -> Model:
    """The size-structured model. Whatever is not given keeps the value in `jaxpop new size_structured`.

    Args:
        params: `maturation_size`, `max_size`, and any parameters that the rates use.
        seasons, events: As for `custom`.
        **rates: `growth`, `mortality` and `fertility`, each of `(s, J, A, P)`, and the initial `density(s)`.
    """
    return TEMPLATE.example(params, rates, seasons=seasons, events=events)
