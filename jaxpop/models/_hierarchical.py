"""Chen and Wang (2022): an individual feels all larger ones fully, and smaller ones by a share alpha."""

from collections.abc import Mapping

from jaxpop.core.model import Hierarchy, Model, Stage
from jaxpop.core.rate import RateLike, as_rate
from jaxpop.models._fields import Fields
from jaxpop.models._seasons import Events, Seasons
from jaxpop.models.template import Template, condition, formulas


def _equations(has_initial: bool) -> Fields:
    initial = "density" if has_initial else None
    stage = Stage("s", 0, "max_size", growth="growth", mortality="mortality + harvest", initial=initial)
    return {
        "stages": {"density": stage},
        "integrals": {
            "P": formulas(density=1),
            "yield": formulas(density="harvest"),
            "offspring": formulas(density="fertility"),
        },
        "hierarchies": {"E": Hierarchy("P", below="alpha", above=1)},
        "births": formulas(births="offspring"),
        "ideal_births": as_rate("offspring", "births"),
        "parents": {"births": ("offspring",)},
        "totals": ("P", "yield"),
        "conditions": (condition("alpha >= 0", "it weighs the smaller individuals, and cannot be negative."),),
    }


TEMPLATE = Template(
    name="hierarchical",
    summary="A size hierarchy with harvesting (Chen and Wang 2022)",
    structural=("alpha", "max_size"),
    rates={"growth": ("s",), "mortality": ("s", "E"), "fertility": ("s", "E"), "harvest": ("s", "E")},
    optional={"harvest": 0},
    initial={"density": "s"},
    equations=_equations,
)


def hierarchical(
    params: Mapping[str, float] | None = None,
    *,
    seasons: Seasons | None = None,
    events: Events | None = None,
    **rates: RateLike,
) -> Model:
    """The hierarchical model. Whatever is not given keeps the value in `jaxpop new hierarchical`.

    Args:
        params: `alpha`, `max_size`, and any parameters that the rates use.
        seasons, events: As for `custom`.
        **rates: `growth(s)`, `mortality(s, E)`, `fertility(s, E)`, `harvest(s, E)`, and the initial `density(s)`.
    """
    return TEMPLATE.example(params, rates, seasons=seasons, events=events)
