"""Where the limit cycles of an autonomous model are looked for."""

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
_RUN = 40  # periods that are simulated, if no stable cycle is found otherwise
_SAMPLES = 128  # in each of them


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
    return Orbit(
        model,
        params,
        grid,
        period,
        unknowns,
        logarithmic,
        present,
        Room(0, 0),
        np.zeros(present.size + len(model.environment)),
    )


def at_rest(model: Model, params: Params, totals: dict[str, float], frequency: float) -> Orbit:
    """An equilibrium, as an orbit with the period of one of its roots."""
    return orbit_through(
        model, params, {name: np.full(2, value) for name, value in totals.items()}, 2 * np.pi / frequency, FEWEST_SPANS
    )


def _ringing(spectrum: Spectrum) -> list[complex]:
    roots = [root for root in spectrum.roots.tolist() if root.imag > 0]
    return [root for root in roots[:_MOST_MODES] if root.real > 0] or [
        r for r in roots[:1] if -r.real < _WEAK_DAMPING * r.imag
    ]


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
    times = period * (_RUN - 12 + np.linspace(0, 12, 12 * _SAMPLES + 1))
    try:
        totals = to_numpy(dict(simulate(started, params, times, rtol=1e-2).totals))
    except SolverError:
        return None
    series = np.array([each / np.ptp(each) for each in totals.values() if np.ptp(each) > 1e-3 * abs(each).max()])
    if not series.size:
        return None
    recent = series.shape[1] // 3
    gaps = np.array([abs(series[:, -recent:] - series[:, -recent - lag : -lag]).mean() for lag in range(1, 2 * recent)])
    dips = 1 + np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
    close = [dip for dip in dips if gaps[dip] < min(0.05, 0.004 + 2 * gaps[dips].min())]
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
    taken = {*model.params, *model.rates, *model.integrals, *model.environment, *model.local_names}
    factor = next(
        name for name in ("factor" + "_" * count for count in range(99)) if not any(t.startswith(name) for t in taken)
    )
    laws = {f"{factor}{name}": law for name, law in model.births.items()}
    births = {name: as_rate(f"{factor} * {factor}{name}", law.key) for name, law in model.births.items()}
    return replace(
        with_every_total(model), params=model.params | {factor: 1.0}, rates={**model.rates, **laws}, births=births
    ), factor


def _outliving(model: Model, params: Params) -> list[Orbit]:
    """Cycles that persist where the equilibria have gone: found with more births, and followed back."""
    scaled, name = _with_factor(model)
    for factor in _FACTORS:
        if equilibria := stability(scaled, params | {name: factor}).equilibria:
            break
    orbits: list[Orbit] = []
    for spectrum in equilibria[::-1]:
        for root in _ringing(spectrum):
            base = at_rest(model, params, spectrum.totals, root.imag)
            base = replace(base, boosts=np.log(factor) * (np.arange(base.boosts.size) == 0))
            for start in cycles_around(base, root.real > 0)[0]:
                curve = Curve(Boost(0), ROUGH)
                last = curve.node(start, -np.eye(start.layout.size + 2)[-1])
                for count, node in enumerate(
                    curve.walk(last, 0.03, lambda node: 0.5 * amplitude(node.orbit)) if last else ()
                ):
                    assert last
                    orbits, last = orbits + curve.passes(last, node), node
                    if node.orbit.boosts[0] > np.log(factor) or amplitude(node.orbit) < 0.01 or count > 60:
                        break
                if orbits:
                    return orbits
    return orbits


def search(model: Model, params: Params) -> Collection:
    found, broken = Collection(), []
    spectra = stability(with_every_total(model), params)
    for spectrum in spectra.equilibria[::-1]:
        for root in _ringing(spectrum):
            orbits, finished = cycles_around(at_rest(model, params, spectrum.totals, root.imag), root.real > 0)
            found.add(orbits)
            broken += [spectrum.totals["P"]] * (root.real > 0 and not (finished or orbits))
    has_allee_effect = spectra.extinction.stable and model.ideal_births is not None and len(model.births) == 1
    if not spectra.equilibria and has_allee_effect:
        found.add(_outliving(model, params))
    swinging = [
        (root.imag, each.totals["P"]) for each in spectra.equilibria for root in _ringing(each) if root.real > 0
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
