"""Shows on a terminal that a long call is still at work: its name, the time so far, and what it has last noted."""

import sys
from collections.abc import Callable
from functools import wraps
from threading import Event, Lock, Thread
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

DELAY = 2.0  # seconds. A call that ends sooner shows nothing, and never imports the display
_ONE_DISPLAY = Lock()
_latest = [""]


def note(text: str) -> None:
    """Say what the present call has come to, such as "resolution 128"."""
    _latest[0] = text


def _display(name: str, done: Event) -> None:
    if done.wait(DELAY):
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as line:
        task = line.add_task(name)
        while True:
            seconds = DELAY + (line.tasks[0].elapsed or 0)
            line.update(task, description="  ".join(filter(None, [name, f"{seconds:.0f} s", _latest[0]])), refresh=True)
            if done.wait(0.25):
                return


def with_progress(function: Callable[P, T]) -> Callable[P, T]:
    """The public form of a function. Of calls that overlap, only the first is shown."""

    @wraps(function)
    def shown(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (sys.stderr and sys.stderr.isatty() and _ONE_DISPLAY.acquire(blocking=False)):
            return function(*args, **kwargs)
        note("")
        done = Event()
        display = Thread(target=_display, args=(function.__name__, done), daemon=True)
        try:
            display.start()
            return function(*args, **kwargs)
        finally:
            done.set()
            _ONE_DISPLAY.release()
            display.join()

    shown.__module__ = "jaxpop"  # where pickle must look for it
    return shown
