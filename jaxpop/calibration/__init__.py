"""Estimates parameters from observations, and says how sure the estimates are."""

from jaxpop.calibration.fitting import fit, fit_many
from jaxpop.calibration.pure import log_likelihood
from jaxpop.calibration.result import Fit, load_fit

__all__ = ["Fit", "fit", "fit_many", "load_fit", "log_likelihood"]
