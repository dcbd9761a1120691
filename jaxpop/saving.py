"""What every saved result shares: its format's version, its provenance, and a write that is whole or not at all."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax

FORMAT_VERSION = 1


def provenance() -> dict[str, Any]:
    """The attributes that say how a result was made."""
    return {
        "jaxpop_version": version("jaxpop"),
        "jax_version": jax.__version__,
        "precision": jax.numpy.result_type(float).name,
        "format_version": FORMAT_VERSION,
    }


def strict_json(value: Any) -> Any:
    """Plain lists and dicts, with None for NaN and infinity, which JSON lacks."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path, which takes the place of `path` once it is complete."""
    target = path.resolve()
    with TemporaryDirectory(prefix=".jaxpop-", dir=target.parent) as scratch:
        new, old = Path(scratch, f"new{path.suffix.lower()}"), Path(scratch, "old")
        yield new
        try:
            if new.is_dir() and target.is_dir():  # a folder cannot be replaced in one step
                target.rename(old)
            new.replace(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
