"""El-Doma's linearisation at a steady state: the matrix behind equation (11), and the integrals of condition B1.

With p = births π / V, the paper's F(a, σ) g_X(σ) is births (π / V)(a) times h_X(σ) = ∂σ (V_X / V) + ∂X (μ / V).
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Shaped

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.errors import SolverError
from jaxpop.papers._shared.resolved_life import RULE, AtNodes, Life, Rates, edges_of, evaluator, resolve

_RATES = ("growth", "mortality", "fertility")
_BOUND_RTOL = 2e-5  # within which B1 must agree on three meshes in a row
_MOST_NODES = 6000  # the work of B1 grows as their square


def _kernel(model: Model, given: Params, x: Float[Array, " x"]) -> dict[str, Float[Array, " x"]]:
    def rates(x: Float[Array, " x"], total: str, value: Float[Array, ""]) -> dict[str, Float[Array, " x"]]:
        here = Scope(model, given | {total: value}).at("density", x)
        return {name: here[name] + jnp.zeros_like(x) for name in _RATES}

    def slopes(
        total: str, x: Float[Array, " x"]
    ) -> tuple[Float[Array, " x"], tuple[dict[str, Array], dict[str, Array]]]:
        values, changes = jax.jvp(partial(rates, x, total), (given[total],), (jnp.ones(()),))
        return changes["growth"] / values["growth"], (values, changes)

    found = {"adult": (x >= given["maturation_size"]) * 1.0}
    for total in "JA":
        ratio, bend, (values, changes) = jax.jvp(partial(slopes, total), (x,), (jnp.ones_like(x),), has_aux=True)
        found |= values | {f"{name}_{total}": change for name, change in changes.items()}
        found |= {f"ratio_{total}": ratio, f"bend_{total}": bend}
    found["fertility"], found["fertility_J"], found["fertility_A"] = (
        jnp.where(found["adult"], found[name], 0) for name in ("fertility", "fertility_J", "fertility_A")
    )
    return found


def rates_at(model: Model, params: Params, juveniles: float, adults: float) -> Rates:
    return evaluator(_kernel, model, params | {"J": juveniles, "A": adults})


def life_at(
    model: Model,
    params: Params,
    juveniles: float,
    adults: float,
    discount: complex = 0.0,
    weights: tuple[str, ...] = ("fertility",),
) -> Life:
    """A life that resolves the numbers of juveniles and adults, and the integrals of the named weights."""

    def integrands(life: Life) -> list[AtNodes]:
        every = [1 - life["adult"], life["adult"], *(life[name] for name in weights)]
        return [density * weight for density in (life.density(), life.density(discount)) for weight in every]

    edges = edges_of(model.breaks["density"], params, params["max_size"])
    return resolve(rates_at(model, params, juveniles, adults), edges, integrands, discount)


class Linear:
    """The linearisation at a steady state, on a mesh fit for one value of the root."""

    def __init__(self, life: Life, births: float) -> None:
        self.life, self.births, self.adult = life, births, life["adult"]
        self.profile = life.density()

    @classmethod
    def at(cls, model: Model, params: Params, juveniles: float, adults: float, root: complex = 0.0) -> Linear:
        weights = ("fertility", *(f"{name}_{total}" for name in ("fertility", "mortality", "ratio") for total in "JA"))
        life = life_at(model, params, juveniles, adults, root, weights)
        return cls(life, (juveniles + adults) / life.total(life.density()))

    def birth_feedback(self, total: str) -> float:
        """The integral of β_X p."""
        return self.births * self.life.total(self.life[f"fertility_{total}"] * self.profile)

    def boundary(self, total: str) -> float:
        """D_X of (15)."""
        return self.birth_feedback(total) - self.births * self.life[f"ratio_{total}"][0] @ RULE.left

    def risk(self, total: str, root: complex = 0.0) -> AtNodes:
        """The derivative of (μ + root) / V by a total."""
        life = self.life
        return (life[f"mortality_{total}"] - life[f"ratio_{total}"] * (life["mortality"] + root)) / life["growth"]

    def shortfall(self, total: str, root: complex) -> AtNodes:
        """The inner integral of (12) to (14). It is taken by parts, so that growth may jump."""
        ratio = self.life[f"ratio_{total}"]
        return self.births * (
            self.profile * ratio + self.life.delayed(self.risk(total, root), root, -ratio[0] @ RULE.left)
        )

    def matrix(self, root: complex) -> Complex[np.ndarray, "3 3"]:
        """M(root). Its columns answer a unit change of inflow, of J and of A; its rows are those three again."""
        columns = [self.life.density(root), -self.shortfall("J", root), -self.shortfall("A", root)]
        juvenile = 1 - self.adult
        inflow = self.life["fertility"] + self.boundary("J") * juvenile + self.boundary("A") * self.adult
        return np.array(
            [[self.life.total(row * column) for column in columns] for row in (inflow, juvenile, self.adult)]
        )

    def bound(self) -> float:
        """The left side of B1. Its absolute values have kinks, so the mesh is halved until it settles."""
        linear, values = self, [self._bound()]
        while linear.life.x.size < _MOST_NODES:
            linear = Linear(linear.life.split(), self.births)
            values.append(linear._bound())
            if len(values) > 2 and np.ptp(values[-3:]) < _BOUND_RTOL * max(values[-1], 1):
                return values[-1]
        raise SolverError("The integrals of condition B1 did not converge. Look for a singular or very sharp rate.")

    def _bound(self) -> float:
        life, d_j, d_a = self.life, self.boundary("J"), self.boundary("A")
        weights, adult = life.width * RULE.weights, self.adult.ravel() > 0
        number, fertility = (self.profile * weights).ravel(), life["fertility"].ravel()
        young, grown, inflow = number[~adult].sum(), number[adult], fertility[adult] + d_a

        # σ runs over the nodes, and then over the ends of the panels, where V_X / V may jump.
        def measure(total: str) -> Float[np.ndarray, " sigma"]:
            ratio = life[f"ratio_{total}"]
            jumps = ratio[1:] @ RULE.left - ratio[:-1] @ RULE.right
            return self.births * np.append((life[f"bend_{total}"] + self.risk(total)) * weights, jumps)

        def above(weight: Shaped[np.ndarray, " size"]) -> Float[np.ndarray, " sigma"]:
            """For each σ, the integral of weight π / V over larger sizes."""
            integrand = self.profile * np.reshape(weight, life.x.shape)
            rest = np.cumsum(life.by_panel(integrand)[::-1])[::-1]
            return np.append(rest[:, None] - (integrand * life.width) @ RULE.integral.T, rest[1:])

        h_j, h_a = measure("J"), measure("A")
        spread = adult * np.array([abs(fertility[adult] - each) @ grown for each in fertility])
        juveniles, adults, offspring, spreads = map(above, (~adult, adult, fertility, spread))
        value = abs(inflow) @ grown + abs(d_j) * young + abs(h_j) @ juveniles + abs(h_a) @ (adults + spreads)
        if not (h_j.any() or h_a.any()):
            return float(value)
        panel, node = np.divmod(np.arange(number.size), RULE.nodes.size)
        for index, gain, count in zip(np.flatnonzero(adult), inflow, grown, strict=True):
            mixed, first = abs(d_j * h_a - gain * h_j), panel[index] * RULE.nodes.size
            partly = (mixed[first : first + RULE.nodes.size] / RULE.weights) @ RULE.integral[node[index]]
            below = mixed[:first].sum() + partly + mixed[number.size :][: panel[index]].sum()
            value += count * (young * below + mixed @ juveniles)
        if h_j.any() and h_a.any():
            later = np.array([adults + spreads, young * offspring])
            for e_j, e_a, earlier in zip(h_j, h_a, np.transpose([juveniles, adults]), strict=True):
                value += earlier @ (later @ abs(h_a * e_j - h_j * e_a))
        return float(value)
