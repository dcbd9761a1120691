"""The `jaxpop` command."""

import atexit
import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from jaxpop.errors import InputError, ModelWarning, SolverError

__all__ = ["main"]

_COMMANDS = ("new", "models", "analyze", "simulate", "sweep", "bifurcate", "cycles", "fit", "info")
_MODULES = {"new": "starters", "models": "starters"}  # every other command has a module of its own name
_LAST_EAGER_XARRAY = (2026, 9)  # later ones leave Dask alone, and take a hidden module for an imported one
_OBJECTS_A_COLLECTION = 200_000  # tracing makes many objects, and little garbage


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxpop {version('jaxpop')}")
        raise typer.Exit


def _jaxpop(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Simulate and analyse age- and size-structured populations.

    Start with: jaxpop new two_sex > study.toml
    """


def _application(words: Sequence[str]) -> typer.Typer:
    """With only the command that is named first, if one is, since the others would take a while to import."""
    application = typer.Typer(
        callback=_jaxpop,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in [word for word in words[:1] if word in _COMMANDS] or _COMMANDS:
        application.command()(getattr(import_module(f"jaxpop.cli.{_MODULES.get(name, name)}"), name))
    return application


@contextmanager
def _without_dask(wanted: bool) -> Iterator[None]:
    """xarray would spend half a second on importing Dask, only to learn that no array is Dask's."""
    wanted = wanted and tuple(map(int, version("xarray").split(".")[:2])) <= _LAST_EAGER_XARRAY
    hidden = [name for name in ("dask", "distributed") if wanted and name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 2 for bad input, 1 for a failed computation and 130 for Ctrl-C."""
    if arguments is None:  # the process is the command's own
        gc.freeze()
        gc.set_threshold(_OBJECTS_A_COLLECTION)
        atexit.register(gc.freeze)
    needs_no_dask = arguments is None and not any(word.startswith("--scheduler") for word in sys.argv)
    shown = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if (line := " ".join(str(message).split())) not in shown:
            shown.add(line)
            print(f"warning: {line}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=ModelWarning), _without_dask(needs_no_dask):
        warnings.showwarning = show_once
        try:
            _application(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="jaxpop")
        except SystemExit as stop:
            return int(stop.code or 0)
        except (InputError, SolverError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except MemoryError:
            print("error: out of memory. Ask for fewer points, times or outputs.", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
