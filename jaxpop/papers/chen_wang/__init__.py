"""The results of Chen and Wang (2022) for `jaxpop.models.hierarchical`, from the paper's own equations.

Growth must be positive below the largest size, as in the paper.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Inexact
from numpy.typing import ArrayLike

from jaxpop.core.model import Given, Model, Params
from jaxpop.core.scope import Scope
from jaxpop.errors import InputError
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.papers._shared.arguments import balance_tolerance, checked, each_number, totals_at
from jaxpop.papers._shared.resolved_life import RULE, Diverges, Life, Rates, edges_of, evaluator, resolve
from jaxpop.papers.chen_wang._examples import EXAMPLES

__all__ = ["characteristic", "discounted_offspring", "example", "global_extinction"]

_CROWDING = np.append(0, np.logspace(-12, 15, 217))  # the values of E at which "for every E" is checked
_ROUNDING = 1e-12  # a rate that falls by a smaller share has not fallen
_SIZES = 2048  # that are sampled up to the last break, and again beyond it on an endless range
_BESIDE = 1e-12  # the share of a segment by which a sample lies inside each of its breaks


class Extinction(NamedTuple):
    """Theorem 4.1. If it `holds`, the population dies out from every initial state. If not, it still may."""

    holds: bool
    R0: float
    margin: float  # the least of mortality(s, 0) + harvest(s, E) − fertility(s, 0)
    monotone: bool  # (H2): crowding never lowers mortality, and never raises fertility


def discounted_offspring(model: Model, params: Given, root: ArrayLike) -> Inexact[np.ndarray, "..."] | complex:
    """K(root) of section 4. K(0) is R0, and K is 1 at each characteristic root of extinction.

    `root` may be an array. The result is complex if it is.
    """
    model, values = checked(model, params, "hierarchical")
    found = each_number(lambda root: _offspring(model, values, root), complex, root=root)
    return found if np.iscomplexobj(root) else found.real


def characteristic(
    model: Model, params: Given, root: ArrayLike, state: Given = None
) -> Complex[np.ndarray, "..."] | complex:
    """1 − K(root) of lemma 3.1. It is zero at each characteristic root of an equilibrium, and needs alpha = 1.

    `state` is the equilibrium, as a dict with "P" such as the `totals` of `jaxpop.stability`. By default it is the
    largest. `root` may be complex, and an array.
    """
    model, values = checked(model, params, "hierarchical")
    if values["alpha"] != 1:
        raise InputError(
            f"parameters.alpha: it is {values['alpha']:g}, but lemma 3.1 holds only for alpha = 1, where everyone "
            "feels the same E. Use jaxpop.stability, which holds for any alpha."
        )
    total = _total_at(model, values, state)

    def at(root: complex) -> complex:
        life = _life(model, values, total, root, ("one", "fertility", "fertility_slope", "mortality_slope")).split()
        births = total / life.total(life.density())
        shortfall = births * life.delayed(life["mortality_slope"] / life["growth"], root)
        a11, a21 = life.total(life.density(root)), life.total(life["fertility"] * life.density(root))
        a12 = -life.total(shortfall)
        a22 = life.total(births * life["fertility_slope"] * life.density() - life["fertility"] * shortfall)
        return 1 - (a11 * a22 - a12 * a21 + a12 + a21)

    return each_number(at, complex, root=root)


def global_extinction(model: Model, params: Given = None) -> Extinction:
    """The test of theorem 4.1 (ii), with its hypothesis (H2). Both are sampled over sizes, and over E up to 1e15."""
    model, values = checked(model, params, "hierarchical")
    try:
        offspring = float(_offspring(model, values, 0.0).real)
    except Diverges:
        offspring = math.inf
    sizes = _sample_sizes(model, values)
    alone = last = _rates(model, values, 0.0)(sizes)
    margin, monotone, harvest_falls = math.inf, True, False
    for crowding in _CROWDING:
        crowded = _rates(model, values, crowding)(sizes)
        margin = np.fmin.reduce(alone["natural"] + crowded["harvest"] - alone["fertility"], initial=margin)
        monotone &= not (_falls(last["natural"], crowded["natural"]) or _falls(crowded["fertility"], last["fertility"]))
        harvest_falls |= _falls(last["harvest"], crowded["harvest"])
        last = crowded
    # With no margin, a harvest that eases with crowding could leave births and losses exactly balanced.
    enough = margin > 0 if harvest_falls else margin >= 0
    return Extinction(bool(offspring < 1 and monotone and enough), offspring, float(margin), monotone)


def example(number: int) -> Model:
    """The model of one of the six examples of section 5, with its initial density. The paper runs each to time 10.

    Their harvests are negative at most sizes, against the paper's own (H1), and are kept as printed.
    """
    if not isinstance(number, int | np.integer) or number not in EXAMPLES:
        raise InputError(f"the paper has no example {number!r}. Give a whole number from 1 to 6.")
    return _example(int(number))


@cache
def _example(number: int) -> Model:
    params, rates, density = EXAMPLES[number]
    return TEMPLATES["hierarchical"].build(params, rates, {"density": density})


def _kernel(model: Model, given: Params, x: Float[Array, " x"]) -> dict[str, Float[Array, " x"]]:
    def rates(crowding: Float[Array, ""]) -> dict[str, Float[Array, " x"]]:
        here = Scope(model, given).at("density", x, {"E": crowding})
        found = {name: here[name] for name in ("growth", "fertility", "harvest")}
        found |= {"one": 1.0, "natural": here["mortality"], "mortality": here["mortality"] + here["harvest"]}
        return {name: value + jnp.zeros_like(x) for name, value in found.items()}

    found, slopes = jax.jvp(rates, (given["E"],), (jnp.ones(()),))
    return found | {f"{name}_slope": slopes[name] for name in ("fertility", "mortality")}


def _rates(model: Model, params: Params, crowding: float) -> Rates:
    """For individuals who all feel one E. As `Life` expects, "mortality" is the whole loss, harvest included."""
    return evaluator(_kernel, model, params | {"E": crowding})


def _edges(model: Model, params: Params) -> Float[np.ndarray, " edge"]:
    return edges_of(model.breaks["density"], params, params["max_size"])


def _life(model: Model, params: Params, crowding: float, root: complex, weights: tuple[str, ...]) -> Life:
    def integrands(life: Life) -> list[Inexact[np.ndarray, "panel node"]]:
        discounts = {root, 0.0} if crowding else {root}
        return [life[name] * life.density(discount) for name in weights for discount in discounts]

    return resolve(_rates(model, params, crowding), _edges(model, params), integrands, root)


def _offspring(model: Model, params: Params, root: complex) -> complex:
    life = _life(model, params, 0.0, root, ("fertility",))
    return life.total(life["fertility"] * life.density(root)).item()


def _sample_sizes(model: Model, params: Params) -> Float[np.ndarray, " size"]:
    """All of the range, with both sides of each break. Founders can be where no newborn gets."""
    edges = _edges(model, params)
    finite = edges[np.isfinite(edges)]
    spread = np.linspace(0, finite[-1], _SIZES)[1:-1]
    if np.isinf(edges[-1]):
        spread = np.append(spread, finite[-1] + np.geomspace(1e-6, 1e9, _SIZES))
    inner = finite[:-1, None] + np.diff(finite)[:, None] * np.array([_BESIDE, *RULE.nodes, 1 - _BESIDE])
    return np.union1d(spread[~np.isin(spread, finite)], inner)


def _falls(before: Float[np.ndarray, " size"], after: Float[np.ndarray, " size"]) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((after < before - _ROUNDING * abs(before)).any())


def _total_at(model: Model, params: Params, state: Given) -> float:
    (total,) = totals_at(model, params, state, ["P"], "Change the parameters.")
    if not 0 < total < math.inf:
        raise InputError(
            f"state: P is {total:g}. Give a positive equilibrium; for extinction use discounted_offspring."
        )
    life = _life(model, params, total, 0.0, ("fertility",))
    if not abs((offspring := life.total(life["fertility"] * life.density())) - 1) < balance_tolerance():
        raise InputError(
            f"state: P = {total:g} is not an equilibrium, since lifetime offspring there is {offspring:.6g}. Take the "
            "totals from jaxpop.equilibria, unrounded."
        )
    return total
