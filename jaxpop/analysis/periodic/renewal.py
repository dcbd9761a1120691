"""R0 and the growth rate of a seasonal model, from its next-generation operator.

A rare population's births are exp(λ t) p(t) with p periodic, where p solves the renewal equation p = K(λ) p:

    (K(λ) p)(t) = ∫ fertility(t, a) survival(t, a) exp(−λ a) p(t − a) da.

R0 is the spectral radius of K(0), and the growth rate is the λ at which that of K(λ) is 1. The unknowns are the numbers
born at the Gauss nodes of each span, and in each pulse. Each column of K is one cohort's life, and the offspring that
it has in a span are shared among that span's nodes by their Legendre moments. That is a Galerkin method, so the error
of an eigenvalue is the product of the errors in the births and in the reproductive value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic.calendar import occasions
from jaxpop.analysis.periodic.rare import Birthdays, World, alive
from jaxpop.analysis.periodic.span import Population
from jaxpop.core.model import Model, Params
from jaxpop.core.offspring import counted_integrals, rare_births, slope_when_rare
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root

# Of the sums over a life. Here and below, a pair for one name is for float64 and float32.
_DIVERGED = 1e12  # a discounted cohort that has grown by this factor will never fade
_NEGLIGIBLE_TAIL = 1e-3  # times the tolerance of the steps: the share of a sum that may be left out
_NO_FALL = 1e-9  # a relative fall from one period to the next that is only rounding
_DWINDLED = (1e-5, 1e-4)  # survivors, over the numbers in which they bred
_NEVER_BRED = 1e-20  # stands in for those numbers until a cohort has bred

# Of the rare population in which the birth law's slope is taken.
_RARE = (1e-60, 1e-18)  # the largest integral there
_LEAST_RATIO = (1e-30, 1e-10)  # of any other to it

# Of the power method.
_PRODUCTS, _MOST_SQUARINGS = 6, 50
_SHIFT = 0.1  # of the spectrum, over a rough spectral radius. A larger one slows the usual convergence
_VECTORS_SETTLED = (1e-8, 1e-4)  # their change in one product
_MOST_MIXES, _MIX_SETTLED = 100, (1e-6, 1e-3)  # iterations and last change, for a law with several kinds of parent

Matrix = Float[Array, "child parent"]


def _bears_pulse(model: Model) -> list[bool]:
    """For each of the `occasions`, whether its event gives birth."""
    return [bool(model.events[name].offspring) for name in occasions(model)]


def cohort_count(model: Model, nodes: int) -> int:
    """Of those that are followed on a mesh with so many nodes in all."""
    return nodes * bool(counted_integrals(model)) + sum(_bears_pulse(model))


def _birthdays(world: World) -> tuple[Birthdays, int]:
    """The nodes of every span and then the pulses, and how many are nodes."""
    model, mesh, nodes = world.model, world.mesh, world.rule.nodes
    spans = mesh.occasion.size * bool(counted_integrals(model))
    pulses = np.flatnonzero(_bears_pulse(model))
    span = jnp.append(np.arange(spans).repeat(nodes.size), (mesh.occasion == pulses[:, None]).argmax(1))
    share = np.append(np.tile(nodes, spans), np.zeros(pulses.size))
    return Birthdays(span, jnp.asarray(share), jnp.arange(span.size) >= spans * nodes.size), spans * nodes.size


class Lifetimes(NamedTuple):
    """Sums over each cohort's life. Along `weighting`, the second is weighted by the periods since its birth."""

    integrals: Float[Array, "weighting integral node species lane"]
    offspring: Float[Array, "weighting pulse species lane"]
    endless: Bool[Array, ""]  # the sums diverge
    failed: Bool[Array, ""]
    invalid: Bool[Array, ""]


_Lives = tuple[Float[Array, "weighting integral node species lane"], Float[Array, "weighting pulse species lane"]]


class _Sums(NamedTuple):
    population: Population
    moments: Float[Array, "weighting span integral species mode lane"]
    offspring: Float[Array, "weighting span species lane"]
    latest: Float[Array, " part"]  # what the last period added to each integral, and to the pulses
    total: Float[Array, " part"]
    parents: Float[Array, " part"]  # the numbers alive, weighted by what they added
    rising: Bool[Array, ""]
    tail_is_small: Bool[Array, ""]
    lag: Int[Array, ""]
    failed: Bool[Array, ""]
    invalid: Bool[Array, ""]


def lifetimes(world: World, discount: Float[Array, ""], tolerance: float, most_periods: int) -> Lifetimes:
    """Follow each cohort, period after period, until what it has yet to add is negligible."""
    model, counted = world.model, counted_integrals(world.model)
    born, nodes = _birthdays(world)
    negligible = _NEGLIGIBLE_TAIL * tolerance

    def next_period(sums: _Sums) -> _Sums:
        before = jax.lax.stop_gradient(alive(sums.population).max())
        population, lap = world.lap(sums.population, born, sums.lag, counted, tolerance, discount)
        weighting = jnp.array([1.0, sums.lag])
        parts = jnp.append(abs(lap.moments[:, :, :, 0]).sum((0, 2, 3)), abs(lap.offspring).sum())
        parts = jax.lax.stop_gradient(parts)
        total = sums.total + parts
        # The tail of a geometric series is latest² / (previous − latest).
        tail_is_small = (parts**2 <= negligible * total * jnp.maximum(sums.latest - parts, 0)).all()
        return _Sums(
            population=population,
            moments=sums.moments + jnp.tensordot(weighting, lap.moments, 0),
            offspring=sums.offspring + jnp.tensordot(weighting, lap.offspring, 0),
            latest=parts,
            total=total,
            parents=sums.parents + parts * before,
            rising=((parts > 0) & (parts >= (1 - _NO_FALL) * sums.latest)).any(),
            tail_is_small=tail_is_small,
            lag=sums.lag + 1,
            failed=sums.failed | lap.failed.any() | jnp.isnan(total).any(),
            invalid=sums.invalid | lap.invalid.any(),
        )

    def unfinished(sums: _Sums) -> Bool[Array, ""]:
        survivors = alive(sums.population).max()
        # A pause in breeding may end, so the cohorts must also have dwindled well below the numbers in which they bred.
        typical = jnp.where(sums.total > 0, sums.parents / sums.total, jnp.inf).min()
        faded = survivors < by_precision(*_DWINDLED) * jnp.where(jnp.isinf(typical), _NEVER_BRED, typical)
        over = (survivors == 0) | (sums.tail_is_small & faded)
        return ~over & ~sums.failed & (survivors < _DIVERGED) & (sums.lag < most_periods)

    spans, species, lanes, no = world.mesh.occasion.size, len(model.births), born.span.size, jnp.array(False)
    none = jnp.zeros(len(counted) + 1)
    sums = _Sums(
        moments=jnp.zeros((2, spans, len(counted), species, world.rule.nodes.size, lanes)),
        offspring=jnp.zeros((2, spans, species, lanes)),
        population=world.newborns(born),
        latest=none,
        total=none,
        parents=none,
        rising=no,
        tail_is_small=no,
        lag=jnp.array(0),
        failed=no,
        invalid=no,
    )
    sums = jax.lax.while_loop(unfinished, next_period, sums)
    cut_short = (alive(sums.population).max() > 0) & ~sums.tail_is_small & ~sums.failed
    # The Legendre moments of a flux give the numbers that stand for it at the nodes.
    integrals = jnp.einsum("wsipml,mn->wisnpl", sums.moments, world.rule.modes)
    return Lifetimes(
        integrals=integrals.reshape(2, len(counted), nodes, species, lanes),
        offspring=sums.offspring[:, born.span[nodes:]],
        endless=cut_short & sums.rising,
        failed=sums.failed | (cut_short & ~sums.rising),
        invalid=sums.invalid,
    )


def _birth_slopes(
    model: Model, given: Params, integrals: Float[Array, "integral node"]
) -> Float[Array, "integral species node"]:
    """The birth law's derivatives. In a rare population they depend only on the ratios of the integrals."""
    counted = counted_integrals(model)
    given = {name: value for name, value in given.items() if name not in model.births}

    def law(values: Float[Array, "integral node"]) -> Float[Array, "species node"]:
        births = rare_births(model, given, dict(zip(counted, values, strict=True)))
        return jnp.stack([jnp.broadcast_to(each, values.shape[1:]) for each in births])

    tiny = by_precision(*_RARE)
    ratios = abs(integrals) / (abs(integrals).max(0) + tiny) + by_precision(*_LEAST_RATIO)
    units = jnp.broadcast_to(jnp.eye(len(counted))[..., None], (len(counted), *ratios.shape))
    if model.ideal_births:
        return jax.vmap(lambda unit: jax.jvp(law, (ratios,), (unit,))[1])(units)
    return jax.vmap(lambda unit: slope_when_rare(law, ratios, unit, tiny))(units)


def _matrix(model: Model, given: Params, lives: _Lives, parents: Float[Array, " parent"], weighting: int = 0) -> Matrix:
    """K, over species and lanes. It depends on the parents only if the birth law mixes several integrals."""
    integrals, offspring = lives
    species, lanes = offspring.shape[2:]
    rows = jnp.einsum("kpl,cp->ckpl", offspring[weighting], np.eye(species))
    if integrals.size:
        mixes = integrals.shape[1] > 1
        now = integrals[0].reshape(*integrals.shape[1:3], -1) @ parents if mixes else jnp.ones(integrals.shape[1:3])
        steady = (_birth_slopes(model, given, now)[..., None, None] * integrals[weighting][:, None]).sum(0)
        rows = jnp.concatenate([steady, rows], 1)
    return rows.reshape(species * lanes, species * lanes)


class _Power(NamedTuple):
    matrix: Matrix
    left: Float[Array, " child"]
    right: Float[Array, " parent"]
    change: Float[Array, ""]  # of the vectors, in their last product
    squarings: Int[Array, ""]


def _leading_vectors(matrix: Matrix) -> tuple[Float[Array, " child"], Float[Array, " parent"]]:
    """The left and right eigenvectors of the spectral radius, by the power method with repeated squaring."""
    size, largest = len(matrix), abs(matrix).max() + jnp.finfo(matrix.dtype).tiny
    scaled = matrix / largest
    rough = (abs(scaled @ (scaled @ (scaled @ scaled.sum(1)))).sum() / size) ** 0.25
    # If generations go round the seasons in turn, other eigenvalues are as large. The shift leaves them behind.
    power = scaled + _SHIFT * (rough + (rough == 0)) * jnp.eye(size)

    def applied(power: Matrix, squarings: Int[Array, ""]) -> _Power:
        """Products with a vector cost far less than a squaring, so a few of them come before each."""

        def again(_: int, last: _Power) -> _Power:
            left, right = (each / each.sum() for each in (last.left @ power, power @ last.right))
            return _Power(power, left, right, abs(left - last.left).sum() + abs(right - last.right).sum(), squarings)

        even = jnp.ones(size)
        return jax.lax.fori_loop(0, _PRODUCTS, again, _Power(power, even, even, jnp.zeros(()), squarings))

    def square(last: _Power) -> _Power:
        new = last.matrix @ last.matrix
        return applied(new / abs(new).max(), last.squarings + 1)

    def unsettled(last: _Power) -> Bool[Array, ""]:
        return (last.change > by_precision(*_VECTORS_SETTLED)) & (last.squarings < _MOST_SQUARINGS)

    first = _Power(power, jnp.ones(size), jnp.ones(size), change=jnp.full((), jnp.inf, float), squarings=jnp.array(0))
    found = jax.lax.while_loop(unsettled, square, first)
    return found.left, found.right


class _Eigenpair(NamedTuple):
    left: Float[Array, " child"]
    right: Float[Array, " parent"]
    radius: Float[Array, ""]
    change: Float[Array, ""]  # of the right vector, in the last iteration
    iterations: Int[Array, ""]


class Radius(NamedTuple):
    value: Float[Array, ""]
    generation: Float[Array, ""]  # minus the slope of its logarithm in the discount. It has no derivatives
    endless: Bool[Array, ""]
    failed: Bool[Array, ""]
    invalid: Bool[Array, ""]


def spectral_radius(world: World, discount: Float[Array, ""], tolerance: float, most_periods: int) -> Radius:
    """That of K(discount)."""
    model = world.model
    born, nodes = _birthdays(world)
    if not born.span.size:
        return Radius(jnp.zeros(()), jnp.zeros(()), *[jnp.array(False)] * 3)
    lives = lifetimes(world, discount, tolerance, most_periods)
    moving = world.at_birth(jax.tree.map(lambda each: each[:nodes], born)), (lives.integrals, lives.offspring)
    fixed = jax.lax.stop_gradient(moving)

    def improve(last: _Eigenpair) -> _Eigenpair:
        matrix = _matrix(model, *fixed, last.right)
        left, right = _leading_vectors(matrix)
        radius = left @ matrix @ right / (left @ right)
        return _Eigenpair(left, right, radius, abs(right - last.right).sum(), last.iterations + 1)

    even = jnp.ones(len(model.births) * born.span.size)
    found = _Eigenpair(even, even, radius=jnp.zeros(()), change=jnp.array(jnp.inf), iterations=jnp.array(0))
    if len(counted_integrals(model)) > 1:  # K then depends on the mix of the parents
        settled = by_precision(*_MIX_SETTLED)

        def unsettled(last: _Eigenpair) -> Bool[Array, ""]:
            return (last.change > settled) & (last.iterations < _MOST_MIXES)

        found = jax.lax.while_loop(unsettled, improve, found)
        lives = lives._replace(failed=lives.failed | (found.change > settled))
    else:
        found = improve(found)
    left, right, radius = found[:3]
    by_lag = left @ _matrix(model, *fixed, right, weighting=1) @ right
    generation = world.days.period * by_lag / (radius * left @ right)

    def residual(pair: Float[Array, " parent+1"], moving: tuple[Params, _Lives], _: None) -> Float[Array, " parent+1"]:
        (given, sums), vector = moving, pair[:-1]
        return jnp.append(_matrix(model, given, sums, vector) @ vector - pair[-1] * vector, vector.sum() - 1)

    radius = implicit_root(residual, jnp.append(right, radius), moving, None)[-1]
    return Radius(jnp.where(lives.endless, jnp.inf, radius), jax.lax.stop_gradient(generation), *lives[2:])
