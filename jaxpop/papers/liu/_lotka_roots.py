"""The rightmost roots of a Lotka equation, by Newton's method. The argument principle shows that none is missed."""

import math
from collections.abc import Callable

import numpy as np

from jaxpop.errors import SolverError

# For a value of the root: rising ages, the kernel there, and quadrature weights, fit to be discounted by that value.
Kernel = Callable[[complex], tuple[np.ndarray, np.ndarray, np.ndarray]]

_MAX_PHASE = 10_000  # frequency × age; the work grows as its square


def rightmost_roots(kernel: Kernel, real_root: float, count: int) -> np.ndarray:
    """Move a vertical line left from the real root until enough lie right of it, or it can go no further."""
    ages, values, weights = kernel(real_root)
    shift, stride = real_root, 0.5 / float((values * weights * np.exp(-real_root * ages)) @ ages)
    pairs, busy = 0, 0.0
    for _ in range(60):
        if pairs >= count - 1 or stride < 0.02 * (real_root - shift):
            break
        try:
            pairs, busy = _count_pairs(kernel, shift - stride)
            shift -= stride
        except SolverError:
            stride /= 4
    others = _locate(kernel, shift, real_root, busy, pairs) if pairs else np.zeros(0)
    return np.array([real_root, *others][:count], complex)


class _Transform:
    """The Laplace transform of the kernel, right of the line Re λ = shift and up to a frequency."""

    def __init__(self, kernel: Kernel, shift: float, top: float) -> None:
        ages, values, weights = kernel(shift + 1j * top)
        masses = values * weights * np.exp(-shift * ages)
        later = np.cumsum(abs(masses)[::-1])[::-1]
        self.shift, self.ages, self.masses = shift, ages[later > 1e-15], masses[later > 1e-15]
        self.oldest = ages[later > 1e-3][-1]

    def with_slope(self, roots: np.ndarray) -> np.ndarray:
        moments = np.stack([self.masses, -self.ages * self.masses], 1)
        parts = np.array_split(roots - self.shift, 1 + roots.size * self.ages.size // 10**6)
        return np.concatenate([np.exp(-np.outer(part, self.ages)) @ moments for part in parts]).T

    def on_line(self, top: float) -> tuple[np.ndarray, np.ndarray]:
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
        top = 1.2 * abs(np.diff(values * np.exp(-shift * ages), prepend=0, append=0)).sum()
    if not top * ages[-1] < _MAX_PHASE:
        raise SolverError("The roots this far left are too many to count.")
    transform = _Transform(kernel, shift, top)
    frequencies, values = transform.on_line(top)
    for _ in range(30):
        gaps = 1 - values
        fast = np.flatnonzero(abs(np.diff(gaps)) > 0.7 * np.minimum(abs(gaps[1:]), abs(gaps[:-1])))
        if not fast.size:
            roots = round((np.angle(gaps[-1]) - np.angle(gaps[1:] / gaps[:-1]).sum()) / np.pi)
            return (roots - 1) // 2, frequencies[abs(values) > 0.8].max()
        middles = (frequencies[fast] + frequencies[fast + 1]) / 2
        frequencies = np.insert(frequencies, fast + 1, middles)
        values = np.insert(values, fast + 1, transform.with_slope(shift + 1j * middles)[0])
    raise SolverError("A root lies on the line.")


def _locate(kernel: Kernel, shift: float, real_root: float, busy: float, pairs: int) -> np.ndarray:
    """The roots above the real axis and right of the line, rightmost first."""
    for lines in (1, 3, 9):
        top = busy * (1.2 + lines / 10)
        transform = _Transform(kernel, shift, top)
        scale = transform.oldest
        heights = np.linspace(0, top, min(int(top * scale), 8 * pairs) * math.isqrt(lines) + 4)[1:]
        roots = (np.linspace(shift, real_root, lines, endpoint=False)[:, None] + 1j * heights).ravel()
        for _ in range(25):
            with np.errstate(all="ignore"):
                value, slope = transform.with_slope(roots)
                change = np.log(value) * value / slope  # the logarithm is nearly linear
            roots = roots - change
            kept = (roots.real > 2 * shift - real_root) & (roots.imag * scale > 1e-6) & (roots.imag < top)
            roots, settled = roots[kept], abs(change[kept]) * scale < 1e-9
            if settled.all():
                break
        roots = roots[settled & (roots.real > shift)]
        repeats = np.triu(abs(roots[:, None] - roots) * scale < 1e-6, 1).any(0)
        if (~repeats).sum() == pairs:
            return np.sort(roots[~repeats])[::-1]
    raise SolverError("Some roots could not be located. Ask for fewer.")
