"""What jaxpop raises, and the wording its messages share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class SolverError(RuntimeError):
    """Valid input that could not be solved to the accuracy asked for."""


class ModelWarning(UserWarning):
    """Input that is solved as given, but is probably not what was meant."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    names = list(dict.fromkeys(known))
    nearest = [other for other in names if other.lower() == name.lower()] or get_close_matches(name, names, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "None is defined."


@contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Say in which file, or under which key, bad input was found."""
    try:
        yield
    except InputError as error:
        message = str(error)
        raise InputError(message if message.startswith(prefix) else prefix + message) from None
