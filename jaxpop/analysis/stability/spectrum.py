"""Finds the rightmost characteristic roots of one steady state, from Python.

Roots are located by Newton's method on the characteristic function itself, so none is spurious. The argument
principle says how many there must be, so none is missed. A mesh of half the width confirms each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Inexact

from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.stability.characteristic import Characteristic
from jaxpop.analysis.stability.resolving import MOST_PANELS, Resolved, linearised
from jaxpop.analysis.stability.winding import Count
from jaxpop.core.model import Params
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import HOST, TRACED
from jaxpop.numerics.precision import by_precision

_EASY_TURNING = 30.0  # the first line lies far enough right to need no more than this
_MOST_LINES = 12
_CLEAR_OF_AXIS = 1e-3  # a root's error, as a share of its real part
_GRID_SPACING = 1.3  # of the guesses, in units of 1 / delay. Roots lie about 2π apart
_REAL_DENSITY = 4  # of the guesses on the real axis, beside that grid
_DENSITIES = (1, 2.3, 5)  # of that grid, tried until every root that was counted is found
_POLE_BEYOND = 10  # times the leftmost guess, so that the scaling's poles do not draw Newton's method
_CONFIRMING_STEPS = 6  # of Newton's method on the finer mesh
_ERROR_MARGIN = 3  # a root is on one side of the axis only if it is so many times its estimated error from it

# The lines along which roots are counted, in units of 1 / delay. Odd numbers keep them off roots that are round ones.
_FIRST_SHIFT, _FIRST_STEP, _FARTHEST_SHIFT = 0.31, 0.84, 1e12
_STEP_GROWTH, _STEP_CUT = 1.3, 2.5  # while no root is found, and after a count has failed
_LEAST_FIRST_STEP = 0.2  # as a share of the first line's shift
_HIGHER_BY, _ROOT_SPACING = 1.5, 6  # a count may go this multiple of the last one's frequency, and so far for each root

# In float64 and in float32, relative to |root| + 1 / delay.
_DIFFERENCE = (1e-6, 1e-3)  # the step for the function's slope
_NEWTON_TOLERANCE = (1e-9, 1e-4)
_REAL_ROOT = (1e-7, 1e-3)  # an imaginary part that is rounding, relative to 1 / delay alone
_SAME_ROOT = (1e-6, 1e-3)
_CONFIRMED = (2e-6, 1e-2)  # how far the finer mesh may move a root that is listed
_LEAST_DOUBT = (1e-8, 1e-3)

_LEAST_CLEARANCE = (1e-6, 1e-3)  # of |f| on the imaginary axis. With less, stability is undecided


class Roots(NamedTuple):
    values: Complex[np.ndarray, " root"]  # those with im ≥ 0, rightmost first
    stable: bool | None
    unstable: int | None  # how many lie right of the axis, if that is known
    right_of: float  # every root right of this is listed


class Line(NamedTuple):
    """The roots right of Re λ = shift, and the function on the mesh that counted them."""

    shift: float
    count: Count  # type: ignore[assignment]
    function: Characteristic


class Spectral(Resolved):
    """The roots of a steady state."""

    def polish(
        self, guesses: Inexact[np.ndarray, " guess"], function: Characteristic | None = None, steps: int = 20
    ) -> Complex[np.ndarray, " guess"]:
        """Newton's method from each guess. One that does not converge gives NaN."""
        function, roots = function or self.function, np.array(guesses, complex)
        unit, pole = 1 / float(function.delay(0.0)), _POLE_BEYOND * min(roots.real.min(initial=0), 0) - 1
        moving, leftmost = np.ones(roots.size, bool), roots.real.min(initial=np.inf) - unit
        for _ in range(steps):
            if not moving.any():
                break
            at = roots[moving]
            nudge = by_precision(*_DIFFERENCE) * (abs(at) + unit)
            value, beside = function(np.stack([at, at + nudge]), pole)
            step = value * nudge / (beside - value)
            roots[moving] = at - step * np.minimum(1, (unit + abs(at.real) / 4) / (abs(step) + 1e-300))
            roots[roots.real < leftmost] = np.nan
            moving[moving] = abs(step) > by_precision(*_NEWTON_TOLERANCE) * (abs(at) + unit)
        return np.where(moving, np.nan, roots)

    def locate(self, lines: Sequence[Line]) -> Complex[np.ndarray, " root"] | None:
        """All the roots that were counted right of the last line, or None. Those before it bound where they lie."""
        shift, count, _ = lines[-1]
        unit, found = 1 / float(self.function.delay(shift)), np.zeros(0, complex)
        rightmost = min(line.shift + abs(line.shift) * 2 + float(line.count.frequency) for line in lines)
        rightmost = min([rightmost, *(line.shift for line in lines if not line.count.roots)])
        for density in _DENSITIES:
            width = np.log1p((rightmost - shift) / unit)
            reals = shift + unit * np.expm1(np.linspace(0, width, int(density * (2 + 2 * width))))
            grid = reals[:, None] + 1j * np.arange(0, float(count.frequency) + unit, _GRID_SPACING * unit / density)
            size = np.full(grid.shape, np.inf)
            for row, real in enumerate(reals):
                line = next(line for line in lines if line.shift <= real)
                below = grid[row].imag < line.count.frequency + unit
                size[row, below] = abs(line.function(grid[row, below], shift - unit))
            # A modulus has no local minimum but at a zero.
            around = np.pad(size, 1, constant_values=np.inf)
            least = (size <= around[1:-1, :-2]) & (size <= around[1:-1, 2:]) & np.isfinite(size)
            if density == 1:
                least &= (size <= around[:-2, 1:-1]) & (size <= around[2:, 1:-1])
            starts = np.concatenate([grid[least], grid[:, 0][least[:, 0]] + 0.3j * unit / density])
            for root in self.polish(np.append(starts, self._real_guesses(reals, shift - unit))):
                root = complex(root.real, abs(root.imag) * (abs(root.imag) > by_precision(*_REAL_ROOT) * unit))
                is_known = (abs(found - root) < by_precision(*_SAME_ROOT) * (abs(root) + unit)).any()
                if root.real > shift and not is_known:
                    found = np.append(found, root)
            if np.sum(1 + (found.imag > 0)) == count.roots:
                return found[np.argsort(-found.real)]
        return None

    def _real_guesses(self, reals: Float[np.ndarray, " real"], pole: float) -> Float[np.ndarray, " guess"]:
        """The function is real on the real axis, so its sign shows roots there that its modulus on a grid may not."""
        at = np.interp(np.arange(0, reals.size - 0.99, 1 / _REAL_DENSITY), np.arange(reals.size), reals)
        values = self.function(at.astype(complex), pole).real
        left = np.flatnonzero(values[:-1] * values[1:] < 0)
        return at[left] + np.diff(at)[left] * values[left] / (values[left] - values[left + 1])

    def _lines(self, wanted: int) -> list[Line]:
        """Lines ever further left, with their counts, until enough roots lie to the right or too many would."""
        unit, floor = 1 / float(self.function.delay(0.0)), self.floor()
        shift, lines = _FIRST_SHIFT * unit, []
        farthest = _FARTHEST_SHIFT * unit
        while self.function.renewal_bound(shift) > _EASY_TURNING / self.function.delay(shift) and shift < farthest:
            shift *= _STEP_GROWTH
        step, highest = max(_FIRST_STEP * unit, _LEAST_FIRST_STEP * shift), np.inf
        for _ in range(_MOST_LINES * (floor < np.inf)):
            count = self.count(shift, highest=highest)
            if count is not None and count.clearance > 0:
                lines.append(Line(shift, count, self.function))
                if shift <= floor or count.roots >= 2 * wanted - 1:
                    break
                # Roots crowd together towards the left, and each costs more than the last.
                highest = _HIGHER_BY * float(count.frequency) + _ROOT_SPACING * wanted * unit
                step *= 1 if count.roots else _STEP_GROWTH
            elif lines:
                step /= _STEP_CUT
            shift = max((lines[-1].shift if lines else shift + 2 * step) - step, floor)
        return lines

    def roots(self, wanted: int) -> Roots:
        values, right_of = np.zeros(0, complex), np.inf
        lines = self._lines(wanted)
        for last, (shift, count, _) in reversed(list(enumerate(lines))):
            found = self.locate(lines[: last + 1]) if count.roots else values
            if found is not None:
                values, right_of = found, shift
                break
        unit = 1 / float(self.function.delay(0.0))
        error = np.zeros(0)
        if values.size:
            confirmed = self.polish(values, self.halved(), _CONFIRMING_STEPS)
            error = abs(confirmed - values)
            good = np.cumsum(~(error < by_precision(*_CONFIRMED) * (abs(values) + unit))) == 0
            if not good.all():
                right_of = float(values[~good][0].real)
            values, error = np.where(values.imag == 0, confirmed.real, confirmed)[good], error[good]
        if values.size > wanted:
            right_of = float(values[wanted].real)
        doubt = _ERROR_MARGIN * error + by_precision(*_LEAST_DOUBT) * (abs(values) + unit)
        unstable = int(np.sum((values.real > doubt) * (1 + (values.imag > 0))))
        marginal = (abs(values.real) <= doubt).any()
        if right_of < 0 or unstable:
            stable = False if unstable else None if marginal else True
            return Roots(values[:wanted], stable, unstable if right_of < 0 and not marginal else None, right_of)
        on_axis = self.count_unstable()
        if on_axis is None or on_axis.clearance < by_precision(*_LEAST_CLEARANCE):
            return Roots(values[:wanted], None, None, right_of)
        return Roots(values[:wanted], bool(on_axis.roots == 0), int(on_axis.roots), right_of)

    def unstable_root_near(self, guesses: Complex[np.ndarray, " guess"]) -> complex | None:
        """One root well right of the axis proves instability, and costs far less than counting them."""
        if not guesses.size or not self.resolve(guesses.real.min(), guesses.imag.max(), MOST_PANELS):
            return None
        found = self.polish(guesses)
        found = found[found.real > max(self.floor(), 0)]
        if not found.size:
            return None
        errors = abs(self.polish(found, self.halved(), _CONFIRMING_STEPS) - found)
        confirmed = found[errors < _CLEAR_OF_AXIS * found.real]
        return complex(confirmed[confirmed.real.argmax()]) if confirmed.size else None

    def root_sensitivity(
        self, root: complex, moves: Float[np.ndarray, "unknown name"], names: tuple[str, ...]
    ) -> Complex[np.ndarray, " name"]:
        """The derivatives of a simple root by the named parameters, given those of the state."""
        size = 2 ** int(np.ceil(np.log2(max(marks.size for marks in self.meshes.values()))))
        meshes = {name: np.append(np.zeros(size - marks.size), marks) for name, marks in self.meshes.items()}
        directions = np.block(
            [[moves.T, np.eye(len(names)), np.zeros((len(names), 1))], [np.zeros(len(moves) + len(names)), 1]]
        )
        slopes = HOST.call(_slopes, (self.model, self.stalls, names), self.params, self.state, meshes, root, directions)
        return -slopes[:-1] / slopes[-1]


def _slopes(
    static: tuple,
    params: Params,
    state: Float[Either, " unknown"],
    meshes: Meshes,
    root: Complex[Either, ""],
    directions: Inexact[Either, "direction coordinate"],
) -> Complex[Array, " direction"]:
    """The derivatives of the characteristic function along directions in (state, named parameters, root)."""
    model, stalls, names = static

    def value(step: Inexact[Array, " coordinate"]) -> Complex[Array, ""]:
        moved = params | {name: params[name] + step[state.size + index] for index, name in enumerate(names)}
        linear = linearised((model, stalls), moved, state + step[: state.size], meshes)
        return Characteristic(TRACED, model, linear)(root + step[-1], jax.lax.stop_gradient(root.real - abs(root) - 1))

    return jax.vmap(lambda direction: jax.jvp(value, (jnp.zeros_like(direction),), (direction,))[1])(directions)
