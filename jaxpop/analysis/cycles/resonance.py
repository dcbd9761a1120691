"""Finds the cycles around a solution that rings, by forcing its births and environment at its own frequency.

A small forcing gives a small oscillation. The curve of forced oscillations is followed to larger amplitudes, with the
forcing's strength free to vary, and wherever the strength passes through zero there is a cycle, stable or not.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxpop.analysis.cycles import newton
from jaxpop.analysis.cycles.curves import Curve, Node, Push
from jaxpop.analysis.cycles.equations import evaluate
from jaxpop.analysis.cycles.newton import ROUGH, Shift, System
from jaxpop.analysis.cycles.orbit import Orbit

FIRST_AMPLITUDE = 0.03  # relative to the size of the totals
_SMALLEST_AMPLITUDE = 3e-4
_SLIGHT = 1e-6  # a strength to which the response is linear
_LONGEST_STEP, _STEP_PER_AMPLITUDE = 0.5, 1.5  # the second also limits it where the period is free
_MOST_NODES, _MOST_PERIOD_RATIO = 60, 30  # a search ends after so many, or once the period has changed by this factor
# The strengths at which to give up: where a cycle is expected, and where none is.
_PERSISTENT, _CASUAL = 5.0, 0.12


class Resonance(NamedTuple):
    push: Complex[np.ndarray, " invader"]
    shift: Shift  # the response, of length 1
    gain: float


def resonance(base: Orbit) -> Resonance | None:
    """The forcing in the first harmonic to which a solution responds most."""
    if (linear := newton.linearise(base, None, ROUGH.accuracy)) is None:
        return None
    system, still = System(base, linear.matrix, linear.scales, phase=None, normal=None), linear.evaluation
    # A logarithm that swings by 1 in each period changes at up to 2π.
    units = np.diag(np.where(np.arange(base.boosts.size) < base.layout.species, 1, 2 * np.pi))
    pushes = np.concatenate([units, 1j * units])
    forced = (replace(base, push=push, strength=_SLIGHT) for push in pushes)
    images = (evaluate(each, ROUGH.accuracy, laps=still.lives.count).image for each in forced)
    shifts = np.array([system.solve((image - still.image) / _SLIGHT) for image in images])
    if not np.isfinite(shifts).all():
        return None
    mixes, gains, _ = np.linalg.svd(shifts * np.sqrt(newton.metric(base)), full_matrices=False)
    return Resonance(mixes[:, 0] @ pushes, mixes[:, 0] @ shifts / gains[0], float(gains[0]))


def displaced(base: Orbit, shift: Shift, amplitude: float) -> Orbit:
    return replace(base, unknowns=base.unknowns + amplitude * base.sizes() * shift[:-2])


def amplitude(orbit: Orbit) -> float:
    """Of the first harmonic."""
    return newton.length(orbit, np.append(orbit.wave(orbit.harmonic()) / orbit.scales()[orbit.layout.variable], [0, 0]))


def cycles_around(base: Orbit, expected: bool) -> tuple[list[Orbit], bool]:
    """And whether the curve was followed as far as it should be. The base's period is that of its ringing."""
    if (found := resonance(base)) is None:
        return [], False
    phase = None if base.model.period else newton.phase_of(base, found.shift[:-2] * base.scales()[base.layout.variable])
    curve, size = Curve(Push(), ROUGH, phase), FIRST_AMPLITUDE
    while True:
        guess = replace(displaced(base, found.shift, size), push=found.push, strength=size / found.gain)
        first = curve.node(guess, found.shift)
        if (first and first.orbit.strength > 0) or size < _SMALLEST_AMPLITUDE:
            break
        size /= 4
    if first is None:
        return [], False

    def longest(node: Node) -> float:
        if base.model.period:
            return _LONGEST_STEP
        return float(np.clip(_STEP_PER_AMPLITUDE * amplitude(node.orbit), size, _LONGEST_STEP))

    orbits, last = [], first
    for count, node in enumerate(curve.walk(first, size, longest)):
        orbits += [replace(orbit, push=0j) for orbit in curve.passes(last, node)]
        last, orbit = node, node.orbit
        receding = orbit.strength * node.tangent[-1] > 0
        too_strong = receding and abs(orbit.strength) > (_PERSISTENT if expected and not orbits else _CASUAL)
        is_negative = node.linear.evaluation.born.state[0].sum() < 0 or orbit.values(orbit.grid.edges)[0].min() < 0
        strayed = abs(np.log(orbit.period / base.period)) > np.log(_MOST_PERIOD_RATIO) or count >= _MOST_NODES
        if too_strong or is_negative or strayed:
            return orbits, True
    return orbits, False
