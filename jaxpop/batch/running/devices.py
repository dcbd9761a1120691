"""The hardware: which devices compute, in what precision, and how much memory there is."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import jax.numpy as jnp

from jaxpop.errors import InputError
from jaxpop.numerics import mixed_precision
from jaxpop.numerics.devices import on_host

PRECISIONS = ("float64", "float32")


def as_precision(precision: str | None) -> str:
    if precision is not None and precision not in PRECISIONS:
        raise InputError(f"precision: there is no '{precision}'. Choose from: {', '.join(PRECISIONS)}.")
    return precision or jnp.result_type(float).name


@contextmanager
def host_in(precision: str) -> Iterator[None]:
    """Compute on the host, in this precision. JAX keeps both settings by thread."""
    if precision != as_precision(None):
        mixed_precision.allow()
    with jax.enable_x64(precision == "float64"), on_host():
        yield


def host_memory() -> float:
    """In bytes: the least of the machine's, its control groups' and a SLURM job's. Infinite if none is known."""
    known = [math.inf, *_control_group_limits(Path("/")), *_slurm_limits()]
    with suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limit for limit in known if limit > 0)


def _control_group_limits(root: Path) -> Iterator[int]:
    """Of this process's group and each above it, in both versions. A container sees its own group at the top."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """A cluster may enforce these by watching the job, with no control group."""
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) * 2**20


def free_memory(device: jax.Device) -> int | None:
    """In bytes, for a device that has memory of its own."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(
        words in str(error).lower() for words in ("resource_exhausted", "out of memory")
    )
