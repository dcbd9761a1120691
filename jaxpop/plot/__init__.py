"""A picture of each result. Every function returns a matplotlib Figure, and none uses pyplot."""

from jaxpop.plot._bifurcation import bifurcation
from jaxpop.plot._cycles import cycles
from jaxpop.plot._fit import fit
from jaxpop.plot._life_history import life_history
from jaxpop.plot._sensitivities import sensitivities
from jaxpop.plot._sweep import sweep
from jaxpop.plot._trajectory import densities, trajectory

__all__ = ["bifurcation", "cycles", "densities", "fit", "life_history", "sensitivities", "sweep", "trajectory"]
