"""Newton's method for an orbit, with Broyden's updates between Jacobians.

A step solves (I − F') δu = F(u) − u, with two more columns for the period and the control, and two more rows that fix
the phase and the direction.

A shift holds the changes of the unknowns, each relative to its variable's size, then that of the period's logarithm,
and last that of a control: the one quantity that varies along a curve of solutions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float

from jaxpop.analysis.cycles.births import NOBODY
from jaxpop.analysis.cycles.equations import Evaluation, evaluate
from jaxpop.analysis.cycles.lives import Accuracy
from jaxpop.analysis.cycles.orbit import Orbit, Vector
from jaxpop.core.offspring import counted_integrals

Shift = Float[np.ndarray, " unknown+2"]
Phase = Complex[np.ndarray, " value"]  # an orbit keeps its phase while its first harmonic is at right angles to this

_DIFFERENCE = 1e-6  # for the derivatives by the period and the control, which only steer the method
_MOST_UPDATES = 12
_CONTRACTION, _EARLY_UPDATES = 0.7, 3  # a step must shrink by this factor at first, and later only not grow
_TROUGH_TOLERANCE = 1e-3  # for the last step of each unknown, relative to its own scale
_IGNORED = 1e-12  # the weight of an unknown on which nothing depends
_LONGEST = 0.7  # a step that changes some variable by more than this share is cut, and followed by a new Jacobian


class Control(Protocol):
    def value(self, orbit: Orbit) -> float: ...

    def moved(self, orbit: Orbit, change: float) -> Orbit | None: ...


class Precision(NamedTuple):
    accuracy: Accuracy
    tolerance: float  # for the last step of the method


ROUGH = Precision(Accuracy(step=1e-4, tail=1e-6), 1e-5)
FINE = Precision(Accuracy(step=1e-5, tail=1e-11), 1e-8)


def phase_of(orbit: Orbit, vector: Vector | None = None) -> Phase:
    """The phase condition that an orbit meets, or a vector on its grid."""
    scales = orbit.scales()[: len(orbit.layout.series)]
    relative = orbit.harmonic(vector) / scales * (scales > NOBODY)
    return 1j * relative / np.linalg.norm(relative) / scales


def metric(orbit: Orbit) -> Shift:
    """Weights for the squares of a shift. Integrals that are only felt or reported may vanish, and do not count."""
    model, layout = orbit.model, orbit.layout
    first = next(iter(model.integrals))
    parents = () if orbit.has_loose_jumps and layout.species == 1 else counted_integrals(model)
    counts = [name == first or name in parents for name in model.integrals]
    counts = np.append(counts, np.ones(len(model.environment) + layout.species)) * (orbit.scales() > NOBODY)
    return np.append(layout.share * (counts / max(counts.sum(), 1))[layout.variable], [1.0, 1.0])


def length(orbit: Orbit, shift: Shift) -> float:
    return float(np.sqrt(metric(orbit) @ shift**2))


def shifted(orbit: Orbit, shift: Shift, scales: Vector, control: Control | None) -> Orbit | None:
    moved = replace(orbit, unknowns=orbit.unknowns + scales * shift[:-2], period=orbit.period * np.exp(shift[-2]))
    return control.moved(moved, shift[-1]) if control and shift[-1] else moved


def _closed(
    orbit: Orbit, rows: Float[np.ndarray, "old ..."], matrix: Float[np.ndarray, "to from"]
) -> Float[np.ndarray, "new ..."]:
    """Applies a matrix to the coefficients of each spline, along the first axis."""
    count = len(orbit.layout.series) * matrix.shape[1]
    series = matrix @ rows[:count].reshape(len(orbit.layout.series), matrix.shape[1], -1)
    return np.concatenate([series.reshape(-1, *rows.shape[1:]), rows[count:]])


@dataclass(frozen=True, eq=False)
class Linear:
    """The equations linearised at an orbit."""

    evaluation: Evaluation
    control: Control | None
    accuracy: Accuracy

    @cached_property
    def scales(self) -> Vector:
        return scales_of(self.evaluation)

    def _slope(self, moved: Orbit | None, change: float) -> Vector:
        base = self.evaluation
        image = evaluate(moved, self.accuracy, laps=base.lives.count).image if moved else np.nan
        return (image - base.image) / change

    @cached_property
    def matrix(self) -> Float[np.ndarray, "unknown unknown+2"]:
        """That of u − F(u), in relative terms."""
        orbit, scales = self.evaluation.orbit, self.scales
        by_period = by_control = np.zeros(scales.size)
        if not orbit.model.period:
            by_period = self._slope(replace(orbit, period=orbit.period * np.exp(_DIFFERENCE)), _DIFFERENCE)
        if self.control:
            ahead = self.control.moved(orbit, _DIFFERENCE)
            by_control = (
                self._slope(ahead, _DIFFERENCE)
                if ahead
                else self._slope(self.control.moved(orbit, -_DIFFERENCE), -_DIFFERENCE)
            )
        columns = np.column_stack([(np.eye(scales.size) - self.evaluation.jacobian) * scales, -by_period, -by_control])
        return columns / scales[:, None]


def scales_of(evaluation: Evaluation) -> Vector:
    orbit = evaluation.orbit
    return np.maximum(orbit.sizes(), orbit.sizes(evaluation.image))


def linearise(orbit: Orbit, control: Control | None, accuracy: Accuracy) -> Linear | None:
    evaluation = evaluate(orbit, accuracy, linearised=True)
    return None if evaluation.failed else Linear(evaluation, control, accuracy)


class System:
    """The linearised equations, made square by a condition on the phase and one on the direction of the shift."""

    def __init__(
        self,
        orbit: Orbit,
        matrix: Float[np.ndarray, "unknown unknown+2"],
        scales: Vector,
        phase: Phase | None,
        normal: Shift | None,
    ) -> None:
        from scipy.linalg import lu_factor

        self.orbit, self.scales, self.phase = orbit, scales, phase
        self.spread, self.fit = orbit.grid.splines.closure
        last = np.eye(2, scales.size + 2, scales.size)
        on_phase = last[0] if phase is None else np.append(self._phase_row(phase) * scales, [0, 0])
        rows = np.vstack(
            [_closed(orbit, matrix, self.fit), on_phase, last[1] if normal is None else normal * metric(orbit)]
        )
        self.factors = lu_factor(np.nan_to_num(_closed(orbit, rows.T, self.spread.T).T), check_finite=False)
        self.is_finite = bool(np.isfinite(rows).all())

    def _phase_row(self, phase: Phase) -> Vector:
        row, splines = np.zeros(self.orbit.layout.size), self.orbit.grid.splines
        waves = (phase[:, None] * np.exp(2j * np.pi * splines.phases.ravel())).real
        row[self.orbit.layout.series] = waves * splines.weights @ splines.at_nodes
        return row

    def solve(self, excess: Vector, phase_error: float = 0.0, along: float = 0.0) -> Shift:
        """The shift that makes up for an excess of F(u) over u."""
        from scipy.linalg import lu_solve

        sides = np.append(_closed(self.orbit, excess / self.scales, self.fit), [-phase_error, along])
        shift = _closed(self.orbit, lu_solve(self.factors, sides, check_finite=False), self.spread)
        return shift if self.is_finite else shift * np.nan

    def step(self, evaluation: Evaluation) -> Shift:
        unknowns = evaluation.orbit.unknowns
        phase_error = 0.0 if self.phase is None else float(self._phase_row(self.phase) @ unknowns)
        return self.solve(evaluation.image - unknowns, phase_error)


def correct(
    guess: Orbit,
    precision: Precision,
    control: Control | None = None,
    normal: Shift | None = None,
    phase: Phase | None = None,
    known: Linear | None = None,
    jacobians: int = 2,
) -> Evaluation | None:
    """The solution near a guess. With a `normal`, the control is free and the shift is at right angles to that.

    `known` is a linearisation on the same grid, which is tried before any new one.
    """
    orbit: Orbit | None = guess
    control = None if normal is None else control
    if phase is None and not guess.model.period:
        phase = phase_of(guess)
    for attempt in range(-1 if known else 0, jacobians):
        assert orbit
        linear = known if attempt < 0 else linearise(orbit, control, precision.accuracy)
        if linear is None:
            return None
        evaluation = linear.evaluation if linear.evaluation.orbit is orbit else evaluate(orbit, precision.accuracy)
        if evaluation.failed:
            return None
        system = System(orbit, linear.matrix, scales_of(evaluation), phase, normal)
        found, orbit = _broyden(system, evaluation, precision, control, is_fresh=attempt >= 0)
        if found or orbit is None:
            return found
    return None


def _size(orbit: Orbit, step: Shift) -> float:
    """The largest change of any variable. That of a spline is its root mean square."""
    layout = orbit.layout
    splines = np.sqrt(step[layout.series] ** 2 @ orbit.grid.splines.shares)
    return float(np.append(splines, abs(step[layout.series.size :])).max())


def _broyden(
    system: System, evaluation: Evaluation, precision: Precision, control: Control | None, is_fresh: bool
) -> tuple[Evaluation | None, Orbit | None]:
    """The solution, or else the orbit at which to linearise again."""
    steps: list[Shift] = []
    best, smallest = evaluation.orbit, np.inf
    # The equations are nearly linear in a trough, so a step is judged against each variable as a whole.
    overall = np.append(np.minimum(system.scales / best.scales()[best.layout.variable], 1), [1, 1])
    overall[unread := best.layout.unread] = _IGNORED
    for _ in range(_MOST_UPDATES):
        step = system.step(evaluation)
        size = _size(best, step * overall)
        if size < precision.tolerance and abs(np.delete(step, unread)).max() < _TROUGH_TOLERANCE:
            orbit = shifted(evaluation.orbit, step, system.scales, control)
            return (replace(evaluation, orbit=orbit) if orbit else None), None
        if not np.isfinite(size):
            return None, None if is_fresh else best
        contraction = _CONTRACTION if len(steps) < _EARLY_UPDATES else 1.0
        if size > max(contraction * smallest, precision.tolerance):
            has_moved = len(steps) > 1 or not is_fresh
            return None, best if has_moved else evaluation.orbit
        best, smallest = evaluation.orbit, size
        if size > _LONGEST:
            return None, shifted(best, step * _LONGEST / size, system.scales, control) if is_fresh else best
        step = step * overall
        for earlier, later in pairwise(steps):
            step = step + later * (earlier @ step) / (earlier @ earlier)
        steps.append(step / (1 - steps[-1] @ step / (steps[-1] @ steps[-1])) if steps else step)
        orbit = shifted(evaluation.orbit, steps[-1] / overall, system.scales, control)
        if orbit is None or (evaluation := evaluate(orbit, precision.accuracy)).failed:
            return None, None if is_fresh else best
    return None, evaluation.orbit
