"""The hermaphrodite model as ODEs for moments of age (Calsina and Ripoll 2007, section 5.1, corrected).

Each sex's moments m_k = ∫ a^k exp(−d a) p(a) da obey m_k' = k m_(k−1) − (d + mortality) m_k, plus the births if k = 0.
Sex change moves them from the first sex to the second at a constant hazard.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpop.core.model import Given, Model, Params
from jaxpop.core.scope import alone, empty
from jaxpop.errors import InputError, SolverError
from jaxpop.papers._shared.arguments import checked, checked_times
from jaxpop.papers._shared.resolved_life import edges_of, evaluator, resolve
from jaxpop.papers.calsina_ripoll._life import is_protandrous, life_at, rates_at

_MOST_DEGREE = 8  # higher powers make the fit of the coefficients ill-conditioned
_FORM_TOLERANCE, _FIT_TOLERANCE = 1e-10, 1e-9  # how closely a rate must have the form: little more than rounding
_RTOL, _ATOL = 1e-10, 1e-14  # of the integration. The second is a share of the founders


def linear_chain(
    model: Model,
    params: Given,
    times: ArrayLike,
    *,
    fertility_decay: float = 1.0,
    efficiency_decay: float = 1.0,
    degree: int = 1,
) -> dict[str, Float[np.ndarray, " time"]]:
    """The births, P, F and M at some times, by the linear chain trick of section 5.1.

    It needs an unbounded age, a mortality that ignores age, an exponential law (after any primary share), and
    fertilities c(P) + exp(−decay a) × a polynomial in a of this degree, whose coefficients may depend on P.
    The coefficients are read from the rates, and the form is checked at every step.

    Each sex carries moments at both decay rates. The paper feeds the male moments from the female ones taken at the
    female rate, which is right only if the two are equal.
    """
    from scipy.integrate import solve_ivp

    model, values = checked(model, params, "hermaphrodite")
    at = checked_times(model, times)
    decays = (fertility_decay, efficiency_decay)
    is_degree = isinstance(degree, int) and 0 <= degree <= _MOST_DEGREE
    if not (is_degree and all(0 < decay < np.inf for decay in decays)):
        raise InputError(f"give positive decay rates, and a degree that is a whole number from 0 to {_MOST_DEGREE}.")
    if np.isfinite(values["max_age"]):
        raise InputError("parameters.max_age: the linear chain needs it to be inf.")
    terms = [(0, 0.0), *((power, decay) for decay in decays for power in range(degree + 1))]
    ageing = np.diag([-decay for _, decay in terms]) + np.diag([power for power, _ in terms[1:]], -1)

    def basis(a: Float[np.ndarray, "..."]) -> Float[np.ndarray, "moment ..."]:
        return np.array([a**power * np.exp(-decay * a) for power, decay in terms])

    # The form is fitted and checked at the first nodes of a life, and over 20 e-folds of each decay.
    nodes = life_at(model, values, 0.0).x.ravel()[:768]
    ages = np.concatenate([nodes, *(np.linspace(0, 20, 64) / decay for decay in decays)])
    primary, hazard = _exponential_law(model, values, ages)
    own = {"fertility": np.r_[0 : degree + 2], "male_efficiency": np.r_[0, degree + 2 : len(terms)]}
    shapes = {name: basis(ages)[rows].T for name, rows in own.items()}
    fits = {name: np.linalg.pinv(shape) for name, shape in shapes.items()}
    order = [1, 0] if is_protandrous(model) else [0, 1]

    def vital(state: Float[np.ndarray, "2 moment"]) -> tuple[float, float]:
        """Births and mortality."""
        rates, sexes = rates_at(model, values, state[:, 0].sum())(ages), state[order]
        if not np.allclose(rates["mortality"], rates["mortality"][0], rtol=_FORM_TOLERANCE, atol=0):
            raise InputError("rates.mortality: the linear chain needs it not to depend on age.")
        births = 1 / (1 + values["handling_time"] * sexes[1, 0])
        for (name, rows), sex, decay in zip(own.items(), sexes, decays, strict=True):
            coefficients = fits[name] @ rates[name]
            misfit = abs(shapes[name] @ coefficients - rates[name]).max()
            if not misfit <= _FIT_TOLERANCE * abs(rates[name]).max() + 1e-200:
                raise InputError(
                    f"rates.{name}: this is not a constant plus exp(-{decay:g} * a) times a polynomial of degree "
                    f"{degree}. Give its own decay rate and degree, or use jaxpop.simulate."
                )
            births *= coefficients @ sex[rows]
        return births, rates["mortality"][0]

    def change(_: float, flat: Float[np.ndarray, " unknown"]) -> Float[np.ndarray, " unknown"]:
        state = flat.reshape(2, -1)
        births, mortality = vital(state)
        born = births * np.outer([1 - primary, primary], basis(np.zeros(())))
        return (born + state @ ageing.T - mortality * state + hazard * np.outer([-1, 1], state[0])).ravel()

    founders = resolve(
        evaluator(_founders, (model, ("females", "males")[order[0]]), values),
        edges_of((*model.breaks["u"], *model.initial_breaks["u"]), values, np.inf),
        lambda life: [shape * life["everyone"] for shape in basis(life.x)] + [life["first"]],
    )
    first, everyone = (founders.total(basis(founders.x) * founders[name]) for name in ("first", "everyone"))
    start = np.concatenate([first, everyone - first])
    states = start[None]
    if at[-1] > 0:
        run = solve_ivp(change, (0, at[-1]), start, "LSODA", at, rtol=_RTOL, atol=_ATOL * everyone[0] + 1e-200)
        if not run.success or not np.isfinite(run.y).all():
            raise SolverError(f"The linear chain could not be integrated: {run.message}")
        states = run.y.T
    states = states.reshape(at.size, 2, -1)
    females, males = states[:, order, 0].T
    return {"births": np.array([vital(state)[0] for state in states]), "P": females + males, "F": females, "M": males}


def _founders(static: tuple[Model, str], params: Params, x: Float[Array, " x"]) -> dict[str, Float[Array, " x"]]:
    model, first = static
    here = alone(empty(model, params, {}), "u", x)
    everyone = here["females"] + here["males"] + jnp.zeros_like(x)
    if "z" not in model.stages:
        return {"everyone": everyone, "first": everyone * (1 - here["sex_change"])}
    return {"everyone": everyone, "first": here[first] + jnp.zeros_like(x)}


def _exponential_law(model: Model, params: Params, ages: Float[np.ndarray, " age"]) -> tuple[float, float]:
    """The share born as the second sex, and the constant hazard of changing."""
    ages = np.append(0.0, ages)
    unchanged = 1 - rates_at(model, params, 0.0)(ages)["sex_change"]
    halfway = np.argmin(abs(unchanged - unchanged[0] / 2) + (ages == 0))
    with np.errstate(all="ignore"):
        hazard = np.log(unchanged[0] / unchanged[halfway]) / ages[halfway]
        if not np.allclose(unchanged, unchanged[0] * np.exp(-hazard * ages), rtol=0, atol=_FORM_TOLERANCE):
            raise InputError("rates.sex_change: the linear chain needs an exponential law, 1 - exp(-a / mean_age).")
    return 1 - unchanged[0], hazard
