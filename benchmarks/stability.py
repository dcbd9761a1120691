"""A 256 × 256 stability map of the two-sex model, beside a loop of dense eigensolves written for this one model.

The loop finds the equilibria by a scan and Brent's method, and collocates the linearised equation at Chebyshev
points. Their number is the least that gives the leading roots of the sample to 1e-5, and then two sizes that one
might take without knowing that.
"""

import os
from functools import cache, partial

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

import jaxpop
from benchmarks.measuring import CASES, timed, verdict

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
AGES = (np.arange(10)[:, None] + (_NODES + 1) / 2).ravel()
ALIVE = np.tile(_WEIGHTS / 2, 10) * (1 - AGES / 10) * np.exp(-0.05 * AGES)
KERNELS = np.stack([ALIVE, ALIVE * 0.9 / (1 + np.exp(8 - 2 * AGES)), ALIVE * (abs(AGES - 5.5) < 0.5)])
LIFE, MALE_LIFE, FERTILE_LIFE = KERNELS.sum(1)
SCAN = np.geomspace(1, 1e4, 400)


@cache
def collocation(size: int) -> tuple[np.ndarray, np.ndarray]:
    points = 5 * (1 - np.cos(np.linspace(0, np.pi, size + 1)))
    basis = BarycentricInterpolator(points, np.eye(size + 1))
    return basis.derivative(points), KERNELS @ basis(AGES)


def leading_roots(b: float, theta: float, size: int) -> list[float]:
    """The real part for each equilibrium. The unknown is the relative change of the density, which only ages."""

    def excess(births: np.ndarray) -> np.ndarray:
        males = births * MALE_LIFE
        return b * FERTILE_LIFE * males / (100 + males) / (1 + (births * LIFE / 100) ** theta) - 1

    derivative, (total, males, fertile) = collocation(size)
    roots = []
    for index in np.flatnonzero(np.diff(excess(SCAN) > 0)):
        births = brentq(excess, *SCAN[index : index + 2])
        crowding = theta / (1 + (births * LIFE / 100) ** -theta)
        renewal = fertile / FERTILE_LIFE + males / MALE_LIFE / (1 + births * MALE_LIFE / 100) - crowding * total / LIFE
        matrix = -derivative[1:, 1:] - np.outer(derivative[1:, 0], renewal[1:] / (1 - renewal[0]))
        roots.append(np.linalg.eigvals(matrix).real.max())
    return roots


def main() -> None:
    model = jaxpop.load(CASES / "two_sex_cycles.toml").model
    grid = {"b": np.linspace(20, 45, 256), "theta": np.linspace(1.5, 8, 256)}
    result, seconds, start_up = timed(lambda: jaxpop.sweep(model, grid, outputs="stability"), 2)
    rate = 256**2 / seconds
    print(f"jaxpop, {result.attrs['device']}: {rate:,.0f} points/s, after {start_up:.0f} s of start-up")

    sample = [result.isel(b=i, theta=j) for i, j in np.random.default_rng(0).integers(256, size=(400, 2))]
    points = [(float(point["b"]), float(point["theta"])) for point in sample]

    def loop(size: int) -> list[list[float]]:
        return [leading_roots(*point, size) for point in points]

    with threadpool_limits(1):
        exact = loop(120)
        size = next(n for n in range(16, 120, 8) if abs(np.concatenate(loop(n)) - np.concatenate(exact)).max() < 1e-5)
        dense = {each: len(points) / timed(partial(loop, each), 1).seconds for each in (size, 64, 128)}
    for each, own in dense.items():
        print(f"dense eigensolves of size {each}: {own:,.0f} points/s on one core")
    print()
    wrong = sum(
        [root < 0 for root in roots] != point["equilibrium_stable"].dropna("equilibrium").values.tolist()
        for point, roots in zip(sample, exact, strict=True)
    )
    for each, own in dense.items():
        verdict(f"jaxpop over a loop of size {each} on each core", rate / own / (os.cpu_count() or 1), least=20)
    verdict("points of 400 that disagree", wrong, most=0)
    print(f"{int((result['status'] != 0).sum())} of {256**2:,} points are flagged")


if __name__ == "__main__":
    main()
