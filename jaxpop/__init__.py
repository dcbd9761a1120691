"""Fast, differentiable simulation and analysis of age- and size-structured populations."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from jaxpop import models
from jaxpop.analysis.demography import generation_time, growth_rate, reproduction_number
from jaxpop.analysis.equilibrium import equilibria
