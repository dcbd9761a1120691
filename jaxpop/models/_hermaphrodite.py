"""Calsina and Ripoll (2007): individuals change sex once, at an age drawn from a given distribution."""

from collections.abc import Mapping
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.core.model import Limits, Model, Params, Stage
from jaxpop.core.rate import Rate, RateLike, as_rate, rate
from jaxpop.core.scope import alone, empty
from jaxpop.errors import InputError
from jaxpop.models._fields import Fields
from jaxpop.models._seasons import Events, Seasons
from jaxpop.models.template import Template, condition, formulas
from jaxpop.numerics.flow import HOST

_PROBES = (np.arange(2048) + 0.5) / 2048
_STRANDED_SHARE = 1e-5  # of the founders of the first sex. Fewer move no total by as much as the default rtol


def _equations(has_initial: bool, system: str, protandry: bool) -> Fields:
    if system not in ("complete", "reduced"):
        raise InputError(f"system: '{system}' is not a system of this model. Use 'complete' or 'reduced'.")
    if not isinstance(protandry, bool):
        raise InputError(f"protandry: {protandry!r} is not true or false.")
    first, second = ("males", "females") if protandry else ("females", "males")

    def stage(initial: str) -> Stage:
        return Stage("a", 0, "max_age", mortality="mortality", initial=initial if has_initial else None)

    # The paper's u counts everyone. Its z is what the first sex would number had nobody changed, so needs no hazard.
    stages = {"u": stage("females + males")}
    shares = {first: {"u": "1 - sex_change"}, second: {"u": "sex_change"}}
    if system == "complete":
        stages["z"] = stage("unchanged")
        shares = {first: {"z": "1 - sex_change"}, second: {"u": "1", "z": "sex_change - 1"}}

    def weights(sex: str, factor: str = "1") -> dict[str, Rate]:
        return formulas(**{name: f"{factor} * ({share})" for name, share in shares[sex].items()})

    # Near 1e-14, 1 - sex_change is lost in rounding. The quotient fades there, as a noisy cliff would need a fine mesh.
    unchanged = rate(f"{first} * max(1 - sex_change, 0) / ((1 - sex_change)^2 + 1e-28)", breaks=[])
    return {
        "stages": stages,
        "integrals": {
            "P": formulas(u=1),
            "F": weights("females"),
            "M": weights("males"),
            "female_output": weights("females", "fertility"),
            "male_output": weights("males", "male_efficiency"),
        },
        "rates": {"unchanged": unchanged} if has_initial and system == "complete" else {},
        "initial_doubt": partial(_doubt, first, second) if system == "complete" else None,
        "densities": {"females": weights("females"), "males": weights("males")},
        "births": formulas(births="female_output * male_output / (1 + handling_time * M)"),
        "ideal_births": as_rate(
            "where(male_output == 0, 0, female_output * male_output / (handling_time * M))", "births"
        ),
        "parents": {"births": ("female_output", "male_output")},
        "totals": ("P", "F", "M"),
        "conditions": (condition("handling_time >= 0", "a time cannot be negative."),),
    }


def _stranded(static: tuple[Model, str], params: Params) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The share of the initial first sex that z cannot hold, and the least age at which that matters."""
    model, first = static
    unbounded = "z" in model.unbounded
    ages = 1e-4 * 1e8**_PROBES if unbounded else params["max_age"] * _PROBES
    here = alone(empty(model, params, {}), "z", jnp.asarray(ages))
    widths = ages if unbounded else np.ones_like(_PROBES)
    given = jnp.nan_to_num(here[first] * widths)
    lost = given - jnp.nan_to_num(here["unchanged"] * (1 - here["sex_change"]) * widths)
    return lost.sum() / given.sum(), jnp.asarray(ages)[jnp.argmax(jnp.cumsum(lost) > 1e-3 * lost.sum())]


def _doubt(first: str, second: str, model: Model, params: Params) -> str:
    """Founders that break the paper's hypothesis 4."""
    share, age = HOST.call(_stranded, (model, first), params)
    return (
        f"initial.{first}: {100 * share:.2g}% of them are older than about {age:.2g}, where sex_change is 1 to within "
        f"rounding. A simulation counts them as {second} from the start. To keep them, make them younger or the law "
        "less steep."
    ) * bool(share > _STRANDED_SHARE)


TEMPLATE = Template(
    name="hermaphrodite",
    summary="Sequential hermaphrodites by age (Calsina and Ripoll 2007)",
    structural=("handling_time", "max_age"),
    rates={"sex_change": ("a",), "mortality": ("a", "P"), "fertility": ("a", "P"), "male_efficiency": ("a", "P")},
    limits={"sex_change": Limits(0, 1, rising=True, strict=True)},
    initial={"females": "a", "males": "a"},
    equations=_equations,
    options={"system": "complete", "protandry": False},
)


def hermaphrodite(
    params: Mapping[str, float] | None = None,
    *,
    system: str = "complete",
    protandry: bool = False,
    seasons: Seasons | None = None,
    events: Events | None = None,
    **rates: RateLike,
) -> Model:
    """The sequential hermaphrodite model. Whatever is not given keeps the value in `jaxpop new hermaphrodite`.

    Args:
        params: `handling_time`, `max_age`, and any parameters that the rates use.
        system: "complete" starts from the given sexes. "reduced" shares their sum out by `sex_change`.
        protandry: Whether individuals start as males.
        seasons, events: As for `custom`.
        **rates: `sex_change(a)`, the distribution function of the age at sex change; `mortality`, `fertility` and
            `male_efficiency`, each of `(a, P)`; and the initial `females(a)` and `males(a)`.
    """
    return TEMPLATE.example(params, rates, system=system, protandry=protandry, seasons=seasons, events=events)
