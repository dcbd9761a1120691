"""The rightmost roots of a Lotka equation, K̂(λ) = ∫ K(a) exp(−λ a) da = 1.

The argument principle counts the roots right of a vertical line, from the turns of 1 − K̂ along it. Newton's method on
log K̂ then starts from more and more points, until it has found that many.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float

from jaxpop.errors import SolverError

# For a value of the root: rising ages, the kernel there, and quadrature weights, fit to be discounted by that value.
Kernel = Callable[[complex], tuple[Float[np.ndarray, " age"], Float[np.ndarray, " age"], Float[np.ndarray, " age"]]]

_MAX_PHASE = 10_000  # frequency × age; the work grows as its square
_MOST_LINES, _MOST_REFINEMENTS, _NEWTON_STEPS = 60, 30, 25
_LEAST_STRIDE = 0.02  # as a share of the way so far. A line that can move no further has met a limit of the count
_NEGLIGIBLE_MASS, _OLDEST_MASS = 1e-15, 1e-3  # of the kernel beyond an age: to drop it, and to call that age the oldest
_MOST_CHANGE = 0.7  # of 1 − K̂ between samples, over its size. Below 1 a turn cannot be mistaken
_NEAR_ONE = 0.8  # roots are sought up to the last frequency at which |K̂| is above this
_NEWTON_TOLERANCE, _SAME_ROOT = 1e-9, 1e-6  # in units of one over the oldest age
_HEADROOM = 1.2  # a factor on the highest frequency at which a root can lie
_TERMS_AT_ONCE = 10**6  # roots times ages, which bounds the memory


def rightmost_roots(kernel: Kernel, real_root: float, count: int) -> Complex[np.ndarray, " root"]:
    """Move a vertical line left from the real root until enough lie right of it, or it can go no further."""
    ages, values, weights = kernel(real_root)
    shift, stride = real_root, 0.5 / float((values * weights * np.exp(-real_root * ages)) @ ages)
    pairs, highest_frequency = 0, 0.0
    for _ in range(_MOST_LINES):
        if pairs >= count - 1 or stride < _LEAST_STRIDE * (real_root - shift):
            break
        try:
            pairs, highest_frequency = _count_pairs(kernel, shift - stride)
            shift -= stride
        except SolverError:
            stride /= 4
    others = _locate(kernel, shift, real_root, highest_frequency, pairs) if pairs else np.zeros(0)
    return np.array([real_root, *others][:count], complex)


class _Transform:
    """The Laplace transform of the kernel, right of the line Re λ = shift and up to a frequency."""

    def __init__(self, kernel: Kernel, shift: float, top: float) -> None:
        ages, values, weights = kernel(shift + 1j * top)
        masses = values * weights * np.exp(-shift * ages)
        later = np.cumsum(abs(masses)[::-1])[::-1]
        self.shift, self.ages, self.masses = shift, ages[later > _NEGLIGIBLE_MASS], masses[later > _NEGLIGIBLE_MASS]
        self.oldest = ages[later > _OLDEST_MASS][-1]

    def with_slope(self, roots: Complex[np.ndarray, " root"]) -> Complex[np.ndarray, "2 root"]:
        moments = np.stack([self.masses, -self.ages * self.masses], 1)
        parts = np.array_split(roots - self.shift, 1 + roots.size * self.ages.size // _TERMS_AT_ONCE)
        return np.concatenate([np.exp(-np.outer(part, self.ages)) @ moments for part in parts]).T

    def on_line(self, top: float) -> tuple[Float[np.ndarray, " frequency"], Complex[np.ndarray, " frequency"]]:
        """Evenly spaced frequencies are sums of a coarse and a fine one, which saves most of the exponentials."""
        side = math.isqrt(int(2 * top * self.oldest)) + 3
        fine = np.arange(side) * top / (side**2 - 1)
        coarse, within = (np.exp(-1j * np.outer(each, self.ages)) for each in (fine * side, fine))
        return np.linspace(0, top, side**2), ((coarse * self.masses) @ within.T).ravel()


def _count_pairs(kernel: Kernel, shift: float) -> tuple[int, float]:
    """The complex pairs right of a line, and the frequency above which the transform is small on it."""
    ages, values, _ = kernel(shift)
    with np.errstate(over="ignore", invalid="ignore"):
        # The transform is at most the kernel's total variation over the frequency, so no root lies higher.
        top = _HEADROOM * abs(np.diff(values * np.exp(-shift * ages), prepend=0, append=0)).sum()
    if not top * ages[-1] < _MAX_PHASE:
        raise SolverError("The roots this far left are too many to count.")
    transform = _Transform(kernel, shift, top)
    frequencies, values = transform.on_line(top)
    for _ in range(_MOST_REFINEMENTS):
        gaps = 1 - values
        fast = np.flatnonzero(abs(np.diff(gaps)) > _MOST_CHANGE * np.minimum(abs(gaps[1:]), abs(gaps[:-1])))
        if not fast.size:
            roots = round((np.angle(gaps[-1]) - np.angle(gaps[1:] / gaps[:-1]).sum()) / np.pi)
            return (roots - 1) // 2, frequencies[abs(values) > _NEAR_ONE].max()
        middles = (frequencies[fast] + frequencies[fast + 1]) / 2
        frequencies = np.insert(frequencies, fast + 1, middles)
        values = np.insert(values, fast + 1, transform.with_slope(shift + 1j * middles)[0])
    raise SolverError("A root lies on the line.")


def _locate(
    kernel: Kernel, shift: float, real_root: float, highest_frequency: float, pairs: int
) -> Complex[np.ndarray, " root"]:
    """The roots above the real axis and right of the line, rightmost first."""
    for lines in (1, 3, 9):
        top = highest_frequency * (_HEADROOM + lines / 10)
        transform = _Transform(kernel, shift, top)
        scale = transform.oldest
        heights = np.linspace(0, top, min(int(top * scale), 8 * pairs) * math.isqrt(lines) + 4)[1:]
        roots = (np.linspace(shift, real_root, lines, endpoint=False)[:, None] + 1j * heights).ravel()
        for _ in range(_NEWTON_STEPS):
            with np.errstate(all="ignore"):
                value, slope = transform.with_slope(roots)
                change = np.log(value) * value / slope  # the logarithm is nearly linear
            roots = roots - change
            is_near, is_complex = roots.real > 2 * shift - real_root, roots.imag * scale > _SAME_ROOT
            kept = is_near & is_complex & (roots.imag < top)
            roots, settled = roots[kept], abs(change[kept]) * scale < _NEWTON_TOLERANCE
            if settled.all():
                break
        roots = roots[settled & (roots.real > shift)]
        repeats = np.triu(abs(roots[:, None] - roots) * scale < _SAME_ROOT, 1).any(0)
        if (~repeats).sum() == pairs:
            return np.sort(roots[~repeats])[::-1]
    raise SolverError("Some roots could not be located. Ask for fewer.")
