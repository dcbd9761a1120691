"""Where the periodic solutions of a seasonal model are looked for.

Multiply a species' newborns by a factor, and at each size of population there is a factor that just sustains it. That
curve is followed from a population too rare to feel itself up to a hopeless crowd, and wherever the factor is 1 there
is a solution. Each solution is then invaded likewise by whatever it lacks, and searched for a doubled period.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles.adaptation import roughened
from jaxpop.analysis.cycles.births import NOBODY
from jaxpop.analysis.cycles.collection import SAME_ROUGH, Collection, may_be_absent, may_be_logarithm
from jaxpop.analysis.cycles.curves import Boost, Curve, Node
from jaxpop.analysis.cycles.equations import evaluate, newborns
from jaxpop.analysis.cycles.formulas import delicate_integrals
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.measures import Measures, measure
from jaxpop.analysis.cycles.newton import ROUGH, Shift
from jaxpop.analysis.cycles.orbit import FEWEST_SPANS, Orbit, sampled
from jaxpop.analysis.cycles.resonance import cycles_around
from jaxpop.analysis.periodic import calendar
from jaxpop.analysis.periodic.calendar import Calendar, Mesh, Times
from jaxpop.analysis.periodic.nodes import RULE
from jaxpop.analysis.periodic.vacant import Course, vacant_course
from jaxpop.core.model import Model, Params
from jaxpop.numerics.compiling import compiled
from jaxpop.numerics.flow import HOST

_RARE = (1e-9, 1e-2, 1e3)  # newborns in a period, with which to start. The later serve if lives are endless when rare
_POWER_SWEEPS = 8  # for the seasonal pattern of a rare invader
_MOST_LAPS = 4  # seasonal periods in the period of a solution

# The boost is the logarithm of the factor, and its slope is by the length along the curve.
_NEAR_THRESHOLD = 0.1  # the largest boost that may be dropped, to start a branch from a rare invader
_FELT = 0.03  # the slope at which crowding starts to matter
_STEP_WHEN_FELT, _LONGEST_LEAP = 2.0, 10.0  # the longest step lies between these

# Where a search ends.
_MOST_NODES = 200
_SMALLEST, _LARGEST = 1e-20, 1e24  # abundances of the invader
_HOPELESS = 3.0  # beyond this boost, if the factor is still moving away from 1
_LABORIOUS, _STEEP = 0.3, 0.3  # or once the factor is past e, if steps are shorter than this and the slope steeper
_FLAT, _FLAT_PER_BOOST = 1e-3, 0.1  # towards rarity, once the slope is below this, and below this share of the boost
_DISPLACED = 1e-8  # once a resident has fallen to this share of its abundance


def _vacant_course(model: Model, params: Params, events: Times, mesh: Mesh) -> Course:
    none = jnp.zeros(0)
    return vacant_course(model, params, Calendar(none, events, none, none, none, none), mesh, RULE)


def vacant(model: Model, params: Params) -> Orbit:
    """No population, in the environment that the initial values lead to."""
    room = calendar.room_for(model, params)
    known = grids.anchors(model, params, room)
    grid = grids.build(grids.even_demand(FEWEST_SPANS, known), known)
    count, logarithmic = len(calendar.occasions(model)), may_be_logarithm(model)
    nodes = np.zeros((len(model.environment), *grid.splines.phases.shape))
    if model.environment:
        # Each event gets a span of no width.
        starts = sorted(
            [*((edge, 0, own) for edge, own in grid.occasions(count)), *((edge, 1, -1) for edge in range(grid.spans))]
        )
        edges, _, own = np.array(starts).T
        mesh = Mesh(grid.origin + known.period * np.append(grid.edges[edges], 1), own)  # type: ignore[arg-type]
        course = compiled(_vacant_course)(model, params, known.times[:count], mesh)
        nodes = np.asarray(course.nodes)[own < 0].swapaxes(0, 1)
        initial = np.array([float(HOST.call(_initial, (model, name), params)) for name in model.environment])
        nodes = np.where(np.isfinite(nodes), nodes, initial[:, None, None])
    inner = logarithmic[len(model.integrals) :]
    nodes[inner & ~(nodes.min((1, 2)) > 0)] = 0
    inner &= nodes.min((1, 2)) > 0
    nodes[inner] = np.log(nodes[inner])
    nobody = np.zeros((len(model.integrals), *nodes.shape[1:]))
    unknowns = sampled(model, grid, lambda phases: grid.splines.interpolate(np.concatenate([nobody, nodes]), phases))
    species = len(model.births)
    return Orbit(
        model,
        params,
        grid,
        known.period,
        unknowns,
        logarithmic,
        present=np.zeros(species, bool),
        room=room,
        boosts=np.zeros(species + len(nodes)),
        blurred=delicate_integrals(model),
    )


def _initial(static: tuple[Model, str], params: Params) -> Float[Array, ""]:
    return static[0].initial[static[1]](params)


def invaders(orbit: Orbit) -> list[int]:
    """The species and environment variables that are absent, as indices of the boosts."""
    model, layout = orbit.model, orbit.layout
    variables = zip(model.environment, orbit.logarithmic[layout.integrals :], strict=True)
    absent = [name in may_be_absent(model) and not is_there for name, is_there in variables]
    return np.flatnonzero([*~orbit.present, *absent]).tolist()


def abundance(orbit: Orbit, invader: int) -> float:
    """A species' newborns in a period, or an environment variable's geometric mean."""
    model, layout = orbit.model, orbit.layout
    if invader >= layout.species:
        return float(np.exp(layout.means(orbit.unknowns)[layout.integrals + invader - layout.species]))
    own = [model.species_of(name) == list(model.births)[invader] for name in model.stages]
    return float(newborns(orbit, ROUGH.accuracy).state[np.array(shape_of(model).numbers)[own]].sum())


def _with_species(orbit: Orbit, species: int) -> Orbit:
    return replace(orbit, present=orbit.present | (np.arange(orbit.layout.species) == species))


def rare(resident: Orbit, invader: int, level: float) -> tuple[Orbit, Shift] | None:
    """A guess at so few invaders among a resident, with the boost that sustains them; and the direction of more."""
    layout = resident.layout
    if invader >= layout.species:
        variable = layout.integrals + invader - layout.species
        own = layout.variable == variable
        logarithmic = resident.logarithmic | (np.arange(len(layout.series)) == variable)
        orbit = replace(resident, unknowns=np.where(own, np.log(level), resident.unknowns), logarithmic=logarithmic)
        return orbit, np.append(own, [0.0, 0.0])
    orbit = _with_species(resident, invader)
    made = (layout.variable < layout.integrals) | (layout.variable >= len(layout.series))
    is_new = made & (resident.scales() < NOBODY)[layout.variable]
    orbit = replace(orbit, unknowns=np.where(is_new, level, orbit.unknowns))
    for sweep in range(_POWER_SWEEPS):  # the power method, which averaging keeps from going round the seasons
        if not (born := abundance(orbit, invader)) > NOBODY:
            return None
        orbit = Boost(invader).moved(orbit, np.log(level / born))
        if (evaluation := evaluate(orbit, ROUGH.accuracy)).failed:
            return None
        # What nobody makes is not averaged, or a predator without its prey would seem to breed.
        is_made = (orbit.scales(evaluation.image) > NOBODY)[layout.variable]
        mixed = np.where(is_made & (sweep > 0), (evaluation.image + orbit.unknowns) / 2, evaluation.image)
        orbit = replace(orbit, unknowns=np.where(is_new, mixed, orbit.unknowns))
    return orbit, np.append(is_new * orbit.unknowns / orbit.sizes(), [0.0, 0.0])


def first_node(curve: Curve, resident: Orbit, invader: int, boosted: bool = True) -> Node | None:
    """Where the invader is rare. Without a boost, the resident must be near the point at which it can be invaded."""
    for level in _RARE:
        if (start := rare(resident, invader, level)) and (boosted or abs(start[0].boosts[invader]) < _NEAR_THRESHOLD):
            guess = replace(start[0], boosts=start[0].boosts * boosted)
            if node := curve.node(guess, start[1], jacobians=8):
                return node
    return None


def _longest(node: Node) -> float:
    """In e-folds. Where invaders hardly feel each other, the slope grows with their number, and a step may leap."""
    slope, boost = abs(node.tangent[-1]) + 1e-30, abs(node.orbit.boosts).max()
    # So it may while the factor is far from 1, as it is for very few who lack mates or arrive from outside.
    return float(np.clip(max(np.log(_FELT / slope), (boost - _HOPELESS) / slope), _STEP_WHEN_FELT, _LONGEST_LEAP))


def _invasions(resident: Orbit, invader: int) -> tuple[list[Orbit], bool]:
    """The solutions in which an invader has joined a resident, and whether the search came to its end."""
    curve = Curve(Boost(invader), ROUGH)
    if (first := first_node(curve, resident, invader)) is None:
        return [], _is_barren(resident, invader)
    orbits: list[Orbit] = []
    finished = True
    for sign in (1, -1):
        last = replace(first, tangent=sign * first.tangent)
        nodes = curve.walk(last, _longest(last), _longest)
        for _ in range(_MOST_NODES):
            boost, slope = last.orbit.boosts[invader], last.tangent[-1]
            is_laborious = 0 < last.step < _LABORIOUS and abs(boost) > 1 and abs(slope) > _STEEP
            hopeless = (abs(boost) > _HOPELESS or is_laborious) and boost * slope > 0
            settled = sign < 0 and abs(slope) < _FLAT_PER_BOOST * abs(boost) and abs(slope) < _FLAT
            displaced = any(
                abundance(last.orbit, each) < _DISPLACED * abundance(resident, each) for each in members(resident)
            )
            if hopeless or settled or displaced or not _SMALLEST < abundance(last.orbit, invader) < _LARGEST:
                break
            if (node := next(nodes, None)) is None:
                finished &= abs(boost) > 1 and boost * slope > 0
                break
            orbits, last = orbits + curve.passes(last, node), node
        else:
            finished = False
    return orbits, finished


def _is_barren(resident: Orbit, invader: int) -> bool:
    """Whether a species has no offspring at all, as opposed to lives that cannot be followed."""
    if invader >= resident.layout.species:
        return False
    orbit = _with_species(resident, invader)
    return rare(resident, invader, 1.0) is None and not evaluate(orbit, ROUGH.accuracy).failed


def members(orbit: Orbit) -> list[int]:
    """The species that are present and the variables that are held as logarithms, as indices of the boosts."""
    return np.flatnonzero([*orbit.present, *orbit.logarithmic[orbit.layout.integrals :]]).tolist()


def is_closed(orbit: Orbit) -> bool:
    """Whether all that is absent stays so, with no immigration or stocking."""
    everyone = replace(orbit, present=orbit.present | True)
    return all(abundance(everyone, each) < NOBODY for each in np.flatnonzero(~orbit.present).tolist())


def solutions(model: Model, params: Params, notes: list[str]) -> list[Orbit]:
    """Those with the period of the seasons, on rough grids."""
    residents = [vacant(model, params)]
    seen: list[Measures] = []
    for resident in residents:
        for invader in invaders(resident):
            if resident.present.any() or invader < resident.layout.species:
                orbits, finished = _invasions(resident, invader)
                if not finished:
                    notes.append(
                        "The search could not cover every size of population, so a periodic solution may be missing."
                    )
                for orbit in orbits:
                    own = measure(orbit)
                    if not any(own.resembles(each, SAME_ROUGH) for each in seen):
                        seen.append(own)
                        residents.append(orbit)
    return [orbit for orbit in residents[1:] if is_closed(orbit)]


def doubled(orbit: Orbit) -> Orbit:
    """The same solution, over twice as many seasonal periods."""
    return roughened(orbit, 2 * orbit.grid.laps)


def search(model: Model, params: Params) -> Collection:
    found = Collection()
    found.add(solutions(model, params, found.notes))
    for each in found.checked:  # which grows
        flips = (each.multipliers.values.imag == 0) & (each.multipliers.values.real < -1)
        if flips.any() and each.orbit.grid.laps < _MOST_LAPS:
            found.add(cycles_around(doubled(each.orbit), expected=True)[0])
    return found
