"""Keeps compiled code on disk between runs, unless the user has told JAX where to, or not to."""

import hashlib
import os
import platform
import warnings
from contextlib import suppress
from pathlib import Path

import jax

MAX_BYTES = 2**30
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_JAX_THRESHOLD, _OWN_THRESHOLD = 1.0, 0.1  # much of the wait is for many small kernels


def enable() -> str | None:
    """The folder in use, or None. A folder that cannot be written costs only the time to compile."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if (chosen := settings["jax_compilation_cache_dir"]) is not None:
        return chosen or None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        root = (base if base.is_absolute() else Path.home() / ".cache") / "jaxpop"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = root / _processor()
        folder.mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return None
    if not os.access(folder, os.W_OK | os.X_OK):
        return None
    _trim(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if _THRESHOLD.upper() not in os.environ and settings[_THRESHOLD] == _JAX_THRESHOLD:
        jax.config.update(_THRESHOLD, _OWN_THRESHOLD)
    # After a full disk or a half-written entry JAX compiles as if there were no cache.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
    return str(folder)


def _processor() -> str:
    """A cluster's machines share a home, and code for one's instruction set may crash another."""
    features = ""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def _trim(folder: Path) -> None:
    """Keep the newest entries. JAX's own limit takes a file lock at every use, which many workers would queue for."""
    with suppress(OSError):
        entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
        total = 0
        for facts, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += facts.st_size
            if total > MAX_BYTES or not facts.st_size:
                entry.unlink()
