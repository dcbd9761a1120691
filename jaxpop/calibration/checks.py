"""Checks of single settings. Each message starts with the key that the user wrote."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.errors import InputError, suggest


def number(value: object, key: str, *, positive: bool = False, finite: bool = True) -> float:
    if not _is_number(value):
        raise InputError(f"{key}: {value!r} is not a number.")
    is_out_of_range = (finite and math.isinf(value)) or (positive and value <= 0)
    if math.isnan(value) or is_out_of_range:
        raise InputError(f"{key}: {value} is out of range. Give a finite{' positive' * positive} number.")
    return float(value)


def _is_number(value: object) -> TypeGuard[float]:
    is_real = isinstance(value, Real) or (hasattr(value, "dtype") and value.dtype.kind in "iuf")
    return is_real and not isinstance(value, bool) and not getattr(value, "ndim", 0)


def _is_vector(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple) or np.ndim(cast(ArrayLike, value)) == 1


def whole(value: object, key: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{key}: {value!r} is out of range. Give a whole number of at least {least}.")
    return int(value)


def flag(value: object, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key}: {value!r} is not true or false.")
    return bool(value)


def text(value: object, key: str, meaning: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key}: give {meaning} in quotation marks, not {value!r}.")
    return value


def choice(value: object, key: str, known: Iterable[str]) -> str:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{key}: there is no {value!r}. {suggest(str(value), known)}")
    return value


def pair(value: object, key: str, form: str, *, finite: bool = True) -> tuple[float, float]:
    if not _is_vector(value) or len(value) != 2:
        raise InputError(f"{key}: give two numbers, as {form}, not {value!r}.")
    return number(value[0], key, finite=finite), number(value[1], key, finite=finite)


def entries(value: object, key: str, example: str) -> Mapping[str, object]:
    """A table of named entries, which may be absent."""
    if value is None:
        return {}
    if not (isinstance(value, Mapping) and all(isinstance(name, str) for name in value)):
        raise InputError(f"{key}: give named entries, such as {example}.")
    return value


def options(value: object, key: str, known: tuple[str, ...]) -> dict[str, object]:
    """A table of options. Anything else is the short form, which gives only the first."""
    if not isinstance(value, Mapping):
        return {known[0]: value}
    for name in value:
        if name not in known:
            raise InputError(f"{key}.{name}: there is no such option. {suggest(str(name), known)}")
    if known[0] not in value:
        raise InputError(f"{key}.{known[0]}: missing. It is needed beside the other options.")
    return dict(value)
