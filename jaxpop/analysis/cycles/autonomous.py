"""Where the limit cycles of an autonomous model are looked for.

First around each equilibrium with complex roots that are unstable or weakly damped, by `resonance`. If an Allee effect
leaves no equilibrium, births are raised until there is one, and its cycles are continued back. If an equilibrium has
growing oscillations and no stable cycle has been found, the end of a simulation is the guess for Newton's method.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles import newton
from jaxpop.analysis.cycles.adaptation import MOST_ROUGH_SPANS, ROUGH_MODE
from jaxpop.analysis.cycles.collection import Collection, may_be_logarithm
from jaxpop.analysis.cycles.curves import Boost, Curve
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.newton import ROUGH
from jaxpop.analysis.cycles.orbit import FEWEST_SPANS, Orbit, sampled
from jaxpop.analysis.cycles.resonance import amplitude, cycles_around
from jaxpop.analysis.periodic.calendar import Room
from jaxpop.analysis.stability.states import Spectrum, stability
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import as_rate, combined
from jaxpop.engines.simulation import simulate
from jaxpop.errors import SolverError
from jaxpop.numerics.tracing import to_numpy

_WEAK_DAMPING = 0.1  # a stable root whose real part is within this share of its frequency may have cycles around it
_MOST_MODES = 3  # of one equilibrium
_FACTORS = (1.05, 1.2, 1.6, 3.0)  # on the births, tried in turn where there is no equilibrium to start from
# Of the continuation back from such a factor.
_FIRST_STEP, _MOST_NODES = 0.03, 60
_STEP_PER_AMPLITUDE = 0.5  # at most, so as not to step through the equilibrium
_LEAST_AMPLITUDE = 0.01  # below which the cycle has shrunk onto it

# Of the simulation, if no stable cycle is found otherwise.
_RUN, _KEPT = 40, 12  # periods of the root: in all, and the last ones, which are searched for a repeat
_SAMPLES = 128  # in each of them
_FLAT = 1e-3  # a total whose range is a smaller share of its size tells nothing of the period
# The mean mismatch, in ranges, at a lag that counts as a period: at most, and what it may add to twice the least.
_MOST_MISMATCH, _MISMATCH_SLACK = 0.05, 0.004


@lru_cache(maxsize=16)
def with_every_total(model: Model) -> Model:
    return replace(model, totals=tuple(dict.fromkeys([*model.totals, *shape_of(model).values])))


def orbit_through(
    model: Model, params: Params, totals: dict[str, Float[np.ndarray, " time"]], period: float, spans: int
) -> Orbit:
    """A guess, from totals at even times over one period, both its ends included."""
    from scipy.interpolate import CubicSpline

    values = np.array([totals[name] for name in shape_of(model).values], float)
    logarithmic = may_be_logarithm(model) & (values.min(1) > 0)
    values[logarithmic] = np.log(values[logarithmic])
    grid, known = grids.build(grids.even_demand(spans)), np.linspace(0, 1, values.shape[1])
    positive = (values > 0).all(1, keepdims=True)  # interpolated as logarithms, for the sake of their troughs
    curves = CubicSpline(known, np.where(positive, np.log(np.where(positive, values, 1)), values), axis=1)
    unknowns = sampled(
        model, grid, lambda phases: np.where(positive, np.exp(curves(phases) * positive), curves(phases))
    )
    present = np.array([np.max(totals[name]) > 0 for name in model.births])
    boosts = np.zeros(present.size + len(model.environment))
    return Orbit(model, params, grid, period, unknowns, logarithmic, present, Room(0, 0), boosts)


def at_rest(model: Model, params: Params, totals: dict[str, float], frequency: float) -> Orbit:
    """An equilibrium, as an orbit with the period of one of its roots."""
    constant = {name: np.full(2, value) for name, value in totals.items()}
    return orbit_through(model, params, constant, 2 * np.pi / frequency, FEWEST_SPANS)


def _oscillatory_roots(spectrum: Spectrum) -> list[complex]:
    """The leading complex roots that are unstable, or else the first if it is weakly damped."""
    roots = [root for root in spectrum.roots.tolist() if root.imag > 0]
    unstable = [root for root in roots[:_MOST_MODES] if root.real > 0]
    return unstable or [root for root in roots[:1] if -root.real < _WEAK_DAMPING * root.imag]


def _with_founders(model: Model, number: float) -> Model | None:
    """If it has no initial state of its own, with so many young founders."""
    if any(stage.initial for stage in model.stages.values()):
        return model
    if model.state_names:
        return None
    stages = {}
    for name, stage in model.stages.items():
        width = (
            as_rate(1, "initial")
            if name in model.unbounded
            else combined("({1} - {0}) / 4", "initial", stage.start, stage.end)
        )
        formula = f"{number!r} * exp(({{0}} - {stage.variable}) / {{1}}) / {{1}}"
        stages[name] = stage.changed(initial=combined(formula, "initial", stage.start, width))
    return replace(model, stages=stages, initial_doubt=None)


def _simulated(model: Model, params: Params, period: float, number: float) -> Orbit | None:
    """The last stretch of a run from the initial state, if that nearly repeats."""
    if (started := _with_founders(with_every_total(model), number)) is None:
        return None
    times = period * (_RUN - _KEPT + np.linspace(0, _KEPT, _KEPT * _SAMPLES + 1))
    try:
        totals = to_numpy(dict(simulate(started, params, times, rtol=1e-2).totals))
    except SolverError:
        return None
    series = np.array([each / np.ptp(each) for each in totals.values() if np.ptp(each) > _FLAT * abs(each).max()])
    if not series.size:
        return None
    recent = series.shape[1] // 3
    gaps = np.array([abs(series[:, -recent:] - series[:, -recent - lag : -lag]).mean() for lag in range(1, 2 * recent)])
    dips = 1 + np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
    close = [dip for dip in dips if gaps[dip] < min(_MOST_MISMATCH, _MISMATCH_SLACK + 2 * gaps[dips].min())]
    if not close:
        return None
    lag = int(close[0]) + 1
    last = {name: each[-lag - 1 :] for name, each in totals.items()}
    orbit = orbit_through(model, params, last, lag * (times[1] - times[0]), min(lag, 2 * MOST_ROUGH_SPANS))
    orbit = orbit.on(grids.build(orbit.demand(ROUGH_MODE, MOST_ROUGH_SPANS)))
    found = newton.correct(orbit, ROUGH, jacobians=8)
    return found.orbit if found else None


@lru_cache(maxsize=16)
def _with_factor(model: Model) -> tuple[Model, str]:
    """The model with a new parameter that multiplies every birth law, and that parameter's name."""
    taken = {*model.params, *model.rates, *model.integrals, *model.environment, *model.local_names}
    candidates = ("factor" + "_" * count for count in range(99))
    factor = next(name for name in candidates if not any(each.startswith(name) for each in taken))
    laws = {f"{factor}{name}": law for name, law in model.births.items()}
    births = {name: as_rate(f"{factor} * {factor}{name}", law.key) for name, law in model.births.items()}
    params, rates = model.params | {factor: 1.0}, {**model.rates, **laws}
    return replace(with_every_total(model), params=params, rates=rates, births=births), factor


def _followed_back(start: Orbit, factor: float) -> list[Orbit]:
    """From a cycle whose births are multiplied by a factor, those on its curve at which the factor is 1."""
    curve = Curve(Boost(0), ROUGH)
    if (last := curve.node(start, -np.eye(start.layout.size + 2)[-1])) is None:
        return []
    orbits: list[Orbit] = []
    nodes = curve.walk(last, _FIRST_STEP, lambda node: _STEP_PER_AMPLITUDE * amplitude(node.orbit))
    for count, node in enumerate(nodes):
        orbits, last = orbits + curve.passes(last, node), node
        has_turned_back = node.orbit.boosts[0] > np.log(factor)
        if has_turned_back or amplitude(node.orbit) < _LEAST_AMPLITUDE or count > _MOST_NODES:
            break
    return orbits


def _without_equilibria(model: Model, params: Params) -> list[Orbit]:
    """Cycles that persist where the equilibria have gone: found with more births, and followed back."""
    scaled, name = _with_factor(model)
    for factor in _FACTORS:
        if equilibria := stability(scaled, params | {name: factor}).equilibria:
            break
    for spectrum in equilibria[::-1]:
        for root in _oscillatory_roots(spectrum):
            base = at_rest(model, params, spectrum.totals, root.imag)
            base = replace(base, boosts=np.log(factor) * (np.arange(base.boosts.size) == 0))
            for start in cycles_around(base, expected=root.real > 0)[0]:
                if orbits := _followed_back(start, factor):
                    return orbits
    return []


def search(model: Model, params: Params) -> Collection:
    found, broken = Collection(), []
    spectra = stability(with_every_total(model), params)
    for spectrum in spectra.equilibria[::-1]:
        for root in _oscillatory_roots(spectrum):
            base = at_rest(model, params, spectrum.totals, root.imag)
            orbits, finished = cycles_around(base, expected=root.real > 0)
            found.add(orbits)
            if root.real > 0 and not (finished or orbits):
                broken.append(spectrum.totals["P"])
    has_allee_effect = spectra.extinction.stable and model.ideal_births is not None and len(model.births) == 1
    if not spectra.equilibria and has_allee_effect:
        found.add(_without_equilibria(model, params))
    swinging = [
        (root.imag, each.totals["P"])
        for each in spectra.equilibria
        for root in _oscillatory_roots(each)
        if root.real > 0
    ]
    if swinging and not any(each.stable for each in found.checked):
        frequency, number = min(swinging)
        found.add(filter(None, [_simulated(model, params, 2 * np.pi / frequency, number)]))
        can_rest = any(each.stable for each in (*spectra.equilibria, spectra.extinction))
        if not (can_rest or any(each.stable for each in found.checked)):
            found.notes.append(
                "Nothing that was found is stable. The population may be chaotic, quasiperiodic, "
                "or on a cycle that was missed."
            )
    for number in broken[:1]:
        found.notes.append(
            f"The search around the equilibrium at P = {number:.6g} broke off, so a cycle may be missing."
        )
    return found
