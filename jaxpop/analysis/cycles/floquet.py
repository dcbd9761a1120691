"""Floquet multipliers: the eigenvalues of the linearised map from the population now to that one period later.

The population is the cohorts of every lap, and the environment. A change in it fixes the changes of the integrals over
the period, and those move every cohort on. Arnoldi's iteration finds the largest eigenvalues from such products.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxpop.analysis.cycles import environment, equations
from jaxpop.analysis.cycles.births import TRACE
from jaxpop.analysis.cycles.equations import Evaluation
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.lives import Accuracy

WANTED = 8  # multipliers, counting both of a complex pair
_SMALLEST = 1e-4  # a perturbation that shrinks more than this in one period is lost among the errors
_TRUNCATION = 1e-4  # the error that the oldest, who are not followed, may cause in a listed multiplier
_HIGHEST_FLOOR = 0.995  # multipliers above this are sought, whatever that error

# Of Arnoldi's iteration.
_RESIDUAL = 1e-7  # of a Ritz value that has converged, relative to its modulus or to 1
_BREAKDOWN = 1e-13  # a new direction that is relatively so short is rounding: the Krylov space is invariant
_FIRST_LOOK, _LOOK_GROWTH = 24, 1.4  # the products before the Ritz values are first found, and the factor to the next
_MANY_PRODUCTS, _MOST_PRODUCTS = 100, 600  # after the first, two multipliers will do
_INSIDE = 0.99  # a modulus that is safely within the unit circle

# A multiplier so near 1 is paired with the trivial one, if the imaginary part of their product is only rounding.
_NEAR_TRIVIAL, _ROUNDING = 0.2, 1e-12

Change = Float[np.ndarray, " state"]  # of the older cohorts and the environment


class Multipliers(NamedTuple):
    values: Complex[np.ndarray, " multiplier"]  # largest first, with both of each pair and without a trivial 1
    above: float  # all with a larger modulus are listed

    @property
    def moduli(self) -> Float[np.ndarray, " multiplier"]:
        return abs(self.values)


def _arnoldi(
    product: Callable[[Change], Change], weights: Change, floor: float
) -> tuple[Complex[np.ndarray, " multiplier"], float]:
    """The leading eigenvalues, and a bound for the rest. Lengths are taken of a vector times the weights."""
    most = min(int(np.count_nonzero(weights)), _MOST_PRODUCTS)
    typical = np.median(weights[weights > 0]) if most else 1
    vector = np.random.default_rng(0).normal(size=weights.size) * (weights > 0) / np.maximum(weights, typical)
    basis, hessenberg = np.zeros((most + 1, weights.size)), np.zeros((most + 1, most))
    basis[0] = vector / np.linalg.norm(weights * vector)
    next_look = _FIRST_LOOK
    for size in range(1, most + 1):
        vector = product(basis[size - 1])
        for _ in range(2):  # Gram–Schmidt, repeated against rounding
            parts = basis[:size] @ (weights * (weights * vector))
            vector, hessenberg[:size, size - 1] = vector - parts @ basis[:size], hessenberg[:size, size - 1] + parts
        rest = float(np.linalg.norm(weights * vector))
        exhausted = rest < _BREAKDOWN * abs(hessenberg).max(initial=1.0) or size == most
        if exhausted or size == next_look:
            values, vectors = np.linalg.eig(hessenberg[:size, :size])
            order = np.argsort(-abs(values), kind="stable")
            values, errors = values[order], rest * abs(vectors[-1, order])
            good = np.cumprod((errors < _RESIDUAL * np.maximum(abs(values), 1)) & (abs(values) > floor)).astype(bool)
            count = int(good.sum())
            beyond = max(floor, abs(values[count])) if count < size else floor
            # Past the unit circle every one is needed. Inside it, a few are worth some more products.
            has_enough = count > WANTED or (count > 1 and size > _MANY_PRODUCTS)
            if exhausted or beyond <= floor or (beyond < _INSIDE and has_enough):
                return values[:count], beyond
            next_look = int(_LOOK_GROWTH * size)
        hessenberg[size, size - 1], basis[size] = rest, vector / rest
    return np.zeros(0, complex), floor


def _weights(evaluation: Evaluation) -> Float[np.ndarray, " state"]:
    """A change of number counts against its species' births. One of a trait counts by the share who have it."""
    assert evaluation.response
    model, shape = evaluation.orbit.model, shape_of(evaluation.orbit.model)
    states = np.array([lap.start for lap in evaluation.response.laps])
    species = np.array([model.species_of(name) for name in model.stages])
    born, weights = abs(evaluation.born.state[list(shape.numbers)]).sum(1), np.zeros_like(states)
    for first, last, own in zip(shape.numbers, [*shape.numbers[1:], shape.rows], species, strict=True):
        size, number = born[species == own].sum() + TRACE, abs(states[:, first : first + 1])
        traits = abs(np.where(number > 0, states[:, first + 1 : last], 0))
        weights[:, first] = (number[:, 0] > 0) / size
        weights[:, first + 1 : last] = number / size / np.where(traits.any((0, 2)), traits.max((0, 2)), 1)[:, None]
    return weights[1:, shape.varying].transpose(0, 2, 1).ravel()


def _without_trivial(values: Complex[np.ndarray, " multiplier"]) -> Complex[np.ndarray, " multiplier"]:
    """Two multipliers near 1 split apart by the root of the error. Their product does not, and is the other one."""
    order = np.argsort(abs(values - 1))
    rest = np.delete(values, order[:1])
    has_neighbour = values.size > 1 and abs(values[order[1]] - 1) < _NEAR_TRIVIAL
    if has_neighbour and abs(values[order[:2]].prod().imag) < _ROUNDING:
        rest = np.append(np.delete(values, order[:2]), values[order[:2]].prod().real)
    return rest[np.argsort(-abs(rest), kind="stable")]


def multipliers(evaluation: Evaluation, accuracy: Accuracy) -> Multipliers:
    """Those of a linearised evaluation. They include the growth of whatever is absent."""
    from scipy.linalg import lu_factor, lu_solve

    orbit = evaluation.orbit
    if not orbit.present.all():
        evaluation = equations.evaluate(replace(orbit, present=orbit.present | True), accuracy, linearised=True)
    response, layout, lived = evaluation.response, orbit.layout, orbit.layout.lived
    assert response and evaluation.local is not None
    scales, older, states = orbit.sizes(), len(response.laps) - 1, len(response.born)
    matrix = np.eye(layout.size) - evaluation.local
    matrix[:lived, :lived] -= response(np.eye(lived), [np.zeros((states, lived))] * older)[0]
    factors = lu_factor(matrix * scales / scales[:, None], check_finite=False)
    opening = environment.opening(orbit)

    def product(vector: Change) -> Change:
        cohorts, source = list(vector[: older * states].reshape(older, states, 1)), np.zeros(layout.size)
        source[:lived] = response(np.zeros((lived, 1)), cohorts)[0][:, 0]
        source[opening] += vector[older * states :]
        unknowns = scales * lu_solve(factors, source / scales, check_finite=False)
        return np.append(response(unknowns[:lived, None], cohorts)[1][:-1], unknowns[layout.closing])

    floor = max(_SMALLEST, min((evaluation.lives.tail / _TRUNCATION) ** (1 / (older + 1)), _HIGHEST_FLOOR))
    values, above = _arnoldi(product, np.append(_weights(evaluation), 1 / scales[layout.closing]), floor)
    values = values.astype(complex)
    return Multipliers(values if orbit.model.period else _without_trivial(values), above)
