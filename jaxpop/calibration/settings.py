"""How a fit searches, as opposed to what it fits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxpop.calibration import checks
from jaxpop.calibration.observations import ObservationOptions
from jaxpop.calibration.refine import check_optimizer
from jaxpop.engines.trajectory import ENGINES
from jaxpop.errors import InputError

if TYPE_CHECKING:
    from optax import GradientTransformation

MAX_STARTS = 2**20


class FitOptions(ObservationOptions, total=False):
    """The arguments of `fit` beside the model, the data and the free parameters."""

    starts: int
    optimizer: str | GradientTransformation
    profile: bool
    confidence: float
    engine: str
    seed: int
    progress: Callable[[str], None] | None
    device: str | None


class Settings(NamedTuple):
    starts: int = 1024
    optimizer: str | GradientTransformation = "lbfgs"
    profile: bool = True
    confidence: float = 0.95
    engine: str = "auto"
    seed: int = 0
    progress: Callable[[str], None] | None = None
    device: str | None = None

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Settings:
        """Those that are among some options, which `check` has yet to see."""
        return cls(**{name: options[name] for name in cls._fields if name in options})

    def check(self) -> None:
        if checks.whole(self.starts, "fit.starts", 0) > MAX_STARTS:
            raise InputError(f"fit.starts: {self.starts:,} is too many. Give at most {MAX_STARTS:,}.")
        check_optimizer(self.optimizer)
        checks.flag(self.profile, "fit.profile")
        if not 0.5 <= checks.number(self.confidence, "fit.confidence") < 1:
            raise InputError(f"fit.confidence: {self.confidence} is out of range. Give a share, such as 0.95.")
        checks.choice(self.engine, "fit.engine", ("auto", *ENGINES))
        checks.whole(self.seed, "fit.seed", 0)
        if self.progress is not None and not callable(self.progress):
            raise InputError("fit.progress: give a function that takes a line of text, such as print.")

    def report(self, message: str) -> None:
        if self.progress:
            self.progress(message)
