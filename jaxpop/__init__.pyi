from . import models, papers, plot, shapes
from .analysis.bifurcation.diagram import bifurcate
from .analysis.cycles.finding import cycles
from .analysis.demography.measures import generation_time, growth_rate, reproduction_number
from .analysis.equilibria.equilibrium import equilibria
from .analysis.evolution.invasion import invasion_fitness, selection_gradient
from .analysis.evolution.strategies import singular_strategies
from .analysis.life.history import life_history
from .analysis.profiles import equilibrium_profiles, reproductive_value, stable_profile
from .analysis.report import analyze
from .analysis.stability.states import stability
from .batch.parameters.indices import sobol_indices
from .batch.parameters.sampling import sample
from .batch.sweeping import sweep
from .calibration.fitting import fit, fit_many
from .calibration.pure import log_likelihood
from .calibration.result import load_fit
from .core.formula import Lookup
from .core.model import Hierarchy, Model, Stage
from .core.rate import rate
from .engines.fates import fate
from .engines.simulation import simulate
from .engines.stepping import stepper
from .engines.survival import critical_multiple
from .errors import InputError, ModelWarning, SolverError
from .status import Status
from .study.load import load
from .tables.table import read_table

__all__ = [
    "Hierarchy",
    "InputError",
    "Lookup",
    "Model",
    "ModelWarning",
    "SolverError",
    "Stage",
    "Status",
    "analyze",
    "bifurcate",
    "critical_multiple",
    "cycles",
    "equilibria",
    "equilibrium_profiles",
    "fate",
    "fit",
    "fit_many",
    "generation_time",
    "growth_rate",
    "invasion_fitness",
    "life_history",
    "load",
    "load_fit",
    "log_likelihood",
    "models",
    "papers",
    "plot",
    "rate",
    "read_table",
    "reproduction_number",
    "reproductive_value",
    "sample",
    "selection_gradient",
    "shapes",
    "simulate",
    "singular_strategies",
    "sobol_indices",
    "stability",
    "stable_profile",
    "stepper",
    "sweep",
]
