"""Keeps compiled kernels on disk between runs. JAX's own cache, and so the user's own JAX code, is left alone.

An entry is named by a digest of all that it depends on, so it is never stale. Anything that goes wrong here costs only
the time to compile again.
"""

import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax

MAX_BYTES = 2**30
_SUFFIX = ".kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Where entries go, or None. JAX's settings for its own cache move this one too, or turn it off."""
    settings = jax.config.values
    chosen = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"] or chosen == "":
        return None
    base = os.environ.get("XDG_CACHE_HOME", "")
    if chosen is not None and "://" not in str(chosen):
        base = os.path.abspath(chosen)
    return _prepared(base)


@cache
def _prepared(base: str) -> Path | None:
    try:
        root = (Path(base) if os.path.isabs(base) else Path.home() / ".cache") / "jaxpop"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Loading an entry runs its code, so nobody else may be able to put one there.
        facts = root.stat()
        if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
            return None
        own = root / _processor()
        own.mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return None
    trim(own)
    return own if os.access(own, os.W_OK | os.X_OK) else None


def read(name: str) -> bytes | None:
    """An entry, unless it is missing or damaged."""
    with suppress(OSError):
        if (place := folder()) is not None:
            stored = (place / f"{name}{_SUFFIX}").read_bytes()
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() == checksum:
                return content
    return None


def write(name: str, content: bytes) -> None:
    with suppress(OSError):
        if (place := folder()) is not None:
            handle, partial = tempfile.mkstemp(_SUFFIX, dir=place)
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(partial, place / f"{name}{_SUFFIX}")


def _processor() -> str:
    """A cluster's machines share a home, and code for one's instruction set may crash another."""
    features = ""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def trim(place: Path) -> None:
    """Keep the newest entries, up to MAX_BYTES."""
    with suppress(OSError):
        entries = [(entry.stat(), entry) for pattern in (f"*{_SUFFIX}", "*-cache") for entry in place.glob(pattern)]
        total = 0
        for facts, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += facts.st_size
            if total > MAX_BYTES:
                entry.unlink()
