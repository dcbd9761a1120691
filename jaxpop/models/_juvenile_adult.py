"""Liu (2017): juveniles structured by size mature into adults structured by age, who need mates."""

from collections.abc import Mapping

from jaxpop.core.model import Limits, Model, Stage
from jaxpop.core.rate import RateLike, as_rate
from jaxpop.models._fields import Fields
from jaxpop.models._seasons import Events, Seasons
from jaxpop.models.template import Template, formulas


def _equations(has_initial: bool) -> Fields:
    juveniles = Stage(
        "s",
        "birth_size",
        "maturation_size",
        growth="growth",
        mortality="juvenile_mortality",
        initial="juveniles" if has_initial else None,
    )
    adults = Stage(
        "a", 0, "max_age", mortality="adult_mortality", initial="adults" if has_initial else None, inflow="juveniles"
    )
    return {
        "stages": {"juveniles": juveniles, "adults": adults},
        "integrals": {
            "J": formulas(juveniles=1),
            "A": formulas(adults=1),
            "M": formulas(adults="male_fraction"),
            "offspring": formulas(adults="fertility"),
        },
        "rates": formulas(P="J + A"),
        "births": formulas(births="mating * offspring"),
        "ideal_births": as_rate("offspring", "births"),
        "parents": {"births": ("offspring",)},
        "totals": ("P", "J", "A", "M"),
    }


TEMPLATE = Template(
    name="juvenile_adult",
    summary="Juveniles by size and adults by age, with mate limitation (Liu 2017)",
    structural=("birth_size", "maturation_size", "max_age"),
    rates={
        "growth": ("s",),
        "juvenile_mortality": ("s",),
        "adult_mortality": ("a",),
        "fertility": ("a",),
        "male_fraction": ("a",),
        "mating": ("M",),
    },
    limits={"male_fraction": Limits(0, 1)},
    initial={"juveniles": "s", "adults": "a"},
    equations=_equations,
)


def juvenile_adult(
    params: Mapping[str, float] | None = None,
    *,
    seasons: Seasons | None = None,
    events: Events | None = None,
    **rates: RateLike,
) -> Model:
    """The juvenile-adult model. Whatever is not given keeps the value in `jaxpop new juvenile_adult`.

    Args:
        params: `birth_size`, `maturation_size`, `max_age`, and any parameters that the rates use.
        seasons, events: As for `custom`.
        **rates: `growth(s)`, `juvenile_mortality(s)`, `adult_mortality(a)`, `fertility(a)`, `male_fraction(a)`,
            `mating(M)`, and the initial `juveniles(s)` and `adults(a)`.
    """
    return TEMPLATE.example(params, rates, seasons=seasons, events=events)
