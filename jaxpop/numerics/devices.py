"""Which devices compute. Wide batches go to the chosen ones, and work that is a few lanes wide to the CPU."""

from contextlib import AbstractContextManager, nullcontext

import jax

from jaxpop.errors import InputError, suggest

PLATFORMS = ("cpu", "gpu", "tpu")


def check_platform(platform: str | None) -> None:
    if platform not in (None, "auto", *PLATFORMS):
        raise InputError(f"device: there is no '{platform}'. {suggest(str(platform), ['auto', *PLATFORMS])}")


def find_devices(platform: str | None = None) -> tuple[jax.Device, ...]:
    """Every local device of a kind. By default JAX's choice: accelerators if there are any, or else the CPU."""
    check_platform(platform)
    if platform in (None, "auto"):
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str | None) else (chosen,)
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        fix = {
            "gpu": 'For an NVIDIA card install "jaxpop[cuda13]" (or cuda12), and check nvidia-smi and JAX_PLATFORMS',
            "tpu": 'Install "jax[tpu]", and check JAX_PLATFORMS',
            "cpu": "Add cpu to JAX_PLATFORMS",
        }[str(platform)]
        raise InputError(
            f"device: JAX finds no {str(platform).upper()} here. {fix}; or leave the choice of device open."
        ) from None


def host_device() -> jax.Device:
    """Where small, irregular work goes: the pilot, and the points that are done again."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def on_host() -> AbstractContextManager:
    """Make the host this thread's default device. JAX compiles anew for a default, even one that changes nothing."""
    host = host_device()
    return nullcontext() if find_devices()[0] == host else jax.default_device(host)


def start_only(platform: str | None) -> None:
    """For a command, before anything is computed. If JAX starts a GPU at all, it may take most of its memory."""
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
