"""Fast, differentiable simulation and analysis of age- and size-structured populations."""

import gc
import inspect
import os

# Importing makes many objects and no garbage, and a quarter of its time would go on looking for some.
_collecting = gc.isenabled()
gc.disable()
try:
    import jax

    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)

    from jaxpop import models, papers, plot, shapes
    from jaxpop.analysis.bifurcation.diagram import bifurcate
    from jaxpop.analysis.cycles.finding import cycles
    from jaxpop.analysis.demography.measures import generation_time, growth_rate, reproduction_number
    from jaxpop.analysis.equilibria.equilibrium import equilibria
    from jaxpop.analysis.evolution.invasion import invasion_fitness, selection_gradient
    from jaxpop.analysis.evolution.strategies import singular_strategies
    from jaxpop.analysis.life.history import life_history
    from jaxpop.analysis.profiles import equilibrium_profiles, reproductive_value, stable_profile
    from jaxpop.analysis.report import analyze
    from jaxpop.analysis.stability.states import stability
    from jaxpop.batch.parameters.indices import sobol_indices
    from jaxpop.batch.parameters.sampling import sample
    from jaxpop.batch.sweeping import sweep
    from jaxpop.calibration.fitting import fit, fit_many
    from jaxpop.calibration.pure import log_likelihood
    from jaxpop.calibration.result import load_fit
    from jaxpop.core.formula import Lookup
    from jaxpop.core.model import Hierarchy, Model, Stage
    from jaxpop.core.rate import rate
    from jaxpop.engines.fates import fate
    from jaxpop.engines.simulation import simulate
    from jaxpop.engines.stepping import stepper
    from jaxpop.engines.survival import critical_multiple
    from jaxpop.errors import InputError, ModelWarning, SolverError
    from jaxpop.progress import with_progress
    from jaxpop.status import Status
    from jaxpop.study.load import load
    from jaxpop.tables.table import read_table
finally:
    if not gc.get_freeze_count():  # these two count all objects as old, and so spare the collection that is due
        gc.freeze()
        gc.unfreeze()
    if _collecting:
        gc.enable()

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

for _name in set(__all__) - {"load", "rate", "sweep"}:  # two that solve nothing, and one with a bar of its own
    if inspect.isfunction(globals()[_name]):
        globals()[_name] = with_progress(globals()[_name])
