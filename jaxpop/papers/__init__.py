"""Each paper's own equations and criteria, for any rates. They take plain numbers, and do not go through `jit`."""

from jaxpop.papers import calsina_ripoll, chen_wang, el_doma, iannelli_ripoll, liu

__all__ = ["calsina_ripoll", "chen_wang", "el_doma", "iannelli_ripoll", "liu"]
