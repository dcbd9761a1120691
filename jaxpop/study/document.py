"""A study file as TOML: its syntax, overrides of its entries, and typed access that names the key of a fault."""

import math
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from types import UnionType
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpop.errors import InputError, suggest

MAX_AXIS = 1_000_000
MAX_KEY_DEPTH = 32  # the memory of Python's TOML reader grows as the square of a key's depth
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_DEPTH}}}""")
_LONGEST_SHOWN = 60  # characters of a value in a message

# The first pattern that the offending line matches gives the fix.
_SYNTAX_FIXES = {
    r"[“”‘’„]": 'Replace the curly quotation marks by straight ones (").',
    r"[\u00a0\u2000-\u200b\u202f\u3000\ufeff]": "The line holds an invisible or non-breaking space. Type it again.",
    r'"[^"]*\\': "Write a path with / in place of \\.",
    r"=\s*[-+]?\d+,\d+\s*(#|$)": "Write decimals with a point, as in 0.5, and no thousands separator.",
    r"[=\[,]\s*[-+]?\.\d|\d\.\s*([,\]}#]|$)": "Write a digit on each side of a decimal point, as in 0.5 or 2.0.",
    r"=\s*(True|False|TRUE|FALSE|Inf|INF|Infinity)\s*(#|$)": "Write true, false and inf in lower case.",
    r"^\s*\w+\s*=\s*[^\s\"'\[{][^\"]*$": "Put a formula or a name in quotation marks. A parameter is one plain number.",
}


def parse(text: str) -> dict[str, Any]:
    if deep := _DEEP_KEY.search(text):
        at = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"line {at}: a key has more than {MAX_KEY_DEPTH} parts, which is the limit. Remove its dots.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause = str(error)
    except (RecursionError, ValueError):
        raise InputError("a value is too long or too deeply nested to read. Simplify it.") from None
    number = re.search(r"at line (\d+)", cause)
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    if cause.startswith("Cannot"):
        fix = "Give each key and each [table] only once."
    else:
        fixes = (fix for pattern, fix in _SYNTAX_FIXES.items() if re.search(pattern, line))
        fix = next(fixes, "Write name = value, and close every quotation mark and bracket.")
    raise InputError(f"this is not valid TOML. {cause}: `{line.strip()[:80]}`. {fix}")


def override(entries: dict[str, Any], key: str, value: object) -> None:
    """Replace a parameter, or set any entry by its dotted key."""
    *tables, name = key.split(".") if "." in key else ("parameters", key)
    for table in tables:
        entries = entries.setdefault(table, {})
        if not isinstance(entries, dict):
            raise InputError(f"cannot set {key}: '{table}' is not a table. Set it as a whole.")
    if "." not in key and name not in entries:
        raise InputError(f"cannot set {key}: the study has no such parameter. {suggest(name, entries)}")
    entries[name] = value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple) else value


def _shown(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[: _LONGEST_SHOWN - 3]}..."


@dataclass(frozen=True)
class Section:
    """One table of a study. `prefix` is its dotted key, with the final dot."""

    entries: Mapping[str, Any]
    prefix: str = ""

    def __contains__(self, name: str) -> bool:
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def error(self, name: str, message: str) -> InputError:
        return InputError(f"{self.prefix}{name}: {message}")

    def only(self, *known: str) -> None:
        for name in self.entries:
            if name not in known:
                raise self.error(name, f"unknown key. {suggest(name, known)}")

    def get(self, name: str, kind: type | UnionType, wanted: str, default: object = None) -> Any:
        """An entry of some type, which `wanted` describes. With no default it must be there."""
        if name not in self.entries:
            if default is None:
                raise self.error(name, f"missing. Give {wanted}.")
            return default
        value = self.entries[name]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise self.error(name, f"{_shown(value)} cannot be used. Give {wanted}.")
        return value

    def section(self, name: str) -> "Section":
        """A table within this one, empty if there is none."""
        key = self.prefix + name
        return Section(self.get(name, dict, f"a table, headed [{key}]", {}), f"{key}.")

    def text(self, name: str, default: str | None = None) -> str:
        return self.get(name, str, "a name in quotation marks", default)

    def number(self, name: str, default: float | None = None, *, finite: bool = True) -> float:
        value = self.get(name, Real, "one number, without quotation marks", default)
        return self._float(name, value, finite)

    def _float(self, name: str, value: object, finite: bool = True) -> float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise self.error(name, f"{_shown(value)} is not a number. Give numbers only, without quotation marks.")
        number = math.inf if isinstance(value, int) and abs(value) > 1e308 else float(value)
        if math.isnan(number):
            raise self.error(name, "the value is NaN. Give a number.")
        if math.isinf(number) and (finite or isinstance(value, int)):
            raise self.error(name, "the value is infinite. Give a finite number.")
        return number

    def count(self, name: str, most: int) -> int:
        value = self.number(name)
        if not (value.is_integer() and 1 <= value <= most):
            raise self.error(name, f"{value:g} cannot be used. Give a whole number from 1 to {most:,}.")
        return int(value)

    def choice(self, name: str, known: Iterable[str], what: str, default: str | None = None) -> str:
        known = list(known)
        value = self.get(name, str, f"one of {', '.join(known)}, in quotation marks", default)
        if value not in known:
            raise self.error(name, f"there is no {what} '{value}'. {suggest(value, known)}")
        return value

    def choices(self, name: str, known: Iterable[str], what: str) -> tuple[str, ...]:
        """A list of names. One name may stand without brackets."""
        known = list(known)
        values = self.get(name, list | str, "a list of names in quotation marks")
        each = [Section({name: value}, self.prefix) for value in ([values] if isinstance(values, str) else values)]
        return tuple(dict.fromkeys(one.choice(name, known, what) for one in each))

    def numbers(self, name: str, wanted: str = "a list of numbers") -> Float[np.ndarray, " value"]:
        values = self.get(name, list, wanted)
        if not 0 < len(values) <= MAX_AXIS:
            raise self.error(name, f"the list has {len(values):,} entries. Give from 1 to {MAX_AXIS:,} numbers.")
        return np.array([self._float(name, value) for value in values])

    def interval(self, name: str) -> tuple[float, float]:
        ends = self.numbers(name, "two numbers, as [low, high]")
        if ends.size != 2 or ends[0] >= ends[1]:
            raise self.error(name, f"{_shown(self.entries[name])} is no range. Give [low, high], the smaller first.")
        return float(ends[0]), float(ends[1])

    def axis(self, name: str) -> Float[np.ndarray, " value"]:
        """A list of distinct numbers, or evenly spaced ones."""
        if isinstance(self.entries.get(name), dict):
            values = self.section(name)._spaced()
        else:
            values = self.numbers(name, "a list of numbers, or { start = 0, stop = 10, num = 11 }")
        distinct, counts = np.unique(values, return_counts=True)
        if counts.max() > 1:
            raise self.error(name, f"{distinct[counts.argmax()]:g} occurs more than once. Give each value once.")
        return values

    def _spaced(self) -> Float[np.ndarray, " value"]:
        self.only("start", "stop", "num", "log")
        start, stop, num = self.number("start"), self.number("stop"), self.count("num", MAX_AXIS)
        if num == 1 and start != stop:
            raise self.error("num", "one value cannot reach from start to stop. Give at least 2, or a list.")
        if not math.isfinite(stop - start):
            raise self.error("stop", "this is too far from start for floating point. Narrow the range.")
        if not self.get("log", bool, "true or false", False):
            return np.linspace(start, stop, num)
        if min(start, stop) <= 0:
            raise self.error("log", "a logarithmic axis cannot reach 0. Make start and stop positive.")
        return np.geomspace(start, stop, num)
