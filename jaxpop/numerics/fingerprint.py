"""Digests of what a kernel is traced from, by which it is found again without tracing."""

import ast
import hashlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache, partial
from pathlib import Path
from types import FunctionType

import jax
import jaxlib.version
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_PLAIN = str | bytes | int | float | complex | np.dtype | Enum | None


class _OpaqueError(Exception):
    """What it does cannot be told from its fields, as with a user's function."""


def fingerprint(value: object) -> str | None:
    """A digest of plain data, formulas and the package's own functions. None if the value holds anything else."""
    digest = hashlib.sha256()
    try:
        for token in _tokens(value):
            digest.update(len(token).to_bytes(8, "little") + token)
    except _OpaqueError:
        return None
    return digest.hexdigest()[:40]


def setting() -> str:
    """The versions and options under which JAX would now trace and compile."""
    options = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    versions = jax.__version__, jaxlib.version.__version__, np.__version__, _source_digest()
    return repr((versions, os.environ.get("XLA_FLAGS"), sorted(options.items())))


@cache
def _source_digest() -> str:
    """The version number would miss an edit to a checkout."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _tokens(value: object) -> Iterator[bytes]:
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif isinstance(value, ast.AST):
        yield ast.dump(value).encode()
    elif isinstance(value, FunctionType | type):
        if value.__module__.partition(".")[0] != _PACKAGE.name or "<" in value.__qualname__:
            raise _OpaqueError
        yield f"{value.__module__}.{value.__qualname__}".encode()
    else:
        parts = _parts(value)
        yield f"{type(value).__qualname__} of {len(parts)}".encode()
        for part in parts:
            yield from _tokens(part)


def _parts(value: object) -> list:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, frozenset | set):
        return sorted(value, key=repr)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [repr(value)]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if is_dataclass(value):
        return [type(value), *(getattr(value, item.name) for item in fields(value))]
    raise _OpaqueError
