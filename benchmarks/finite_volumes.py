"""The yardstick's finite volumes under diffrax, vmapped, with a thread on each core."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _totals(cells: int, rtol: float, b: jax.Array, m0: jax.Array) -> jax.Array:
    width, juveniles = 6 / cells, cells // 3
    size = (np.arange(cells) + 0.5) * width
    speed, exposure = 1 - np.arange(1, cells + 1) * width / 10, np.exp(-size)

    def change(_: float, u: jax.Array, __: None) -> jax.Array:
        J, A = u[:juveniles].sum() * width, u[juveniles:].sum() * width
        births = b * (u * size)[juveniles:].sum() * width / (1 + 0.05 * A + 0.01 * J)
        faces = [(u[:1] + u[1:2]) / 2, (5 * u[1:-1] + 2 * u[2:] - u[:-2]) / 6, 1.5 * u[-1:] - 0.5 * u[-2:-1]]
        flux = jnp.append(births, speed * jnp.concatenate(faces) / (1 + 0.02 * J + 0.005 * A))
        return -jnp.diff(flux) / width - (m0 + 0.01 * A * exposure + 0.001 * J) * u

    return diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        0,
        40,
        None,
        jnp.asarray(10 * np.exp(-size / 2)),
        saveat=diffrax.SaveAt(ts=np.linspace(0, 40, 21), fn=lambda _, u, __: u.sum() * width),
        stepsize_controller=diffrax.PIDController(rtol, rtol),
    ).ys


def sweep(b: np.ndarray, m0: np.ndarray, cells: int, rtol: float, chunk: int) -> np.ndarray:
    """The number of points is a multiple of the chunk."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        chunks = zip(b.reshape(-1, chunk), m0.reshape(-1, chunk), strict=True)
        return np.concatenate(list(pool.map(lambda each: np.asarray(_totals(cells, rtol, *each)), chunks)))
