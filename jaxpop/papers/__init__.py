"""Each paper's own equations and criteria, for any rates. They take plain numbers, and do not go through `jit`.

A paper has a package, with its public functions at the top and its helpers beside them. `_shared` and `_renewal` hold
what several use.
"""

from jaxpop.papers import calsina_ripoll, chen_wang, el_doma, iannelli_ripoll, liu

__all__ = ["calsina_ripoll", "chen_wang", "el_doma", "iannelli_ripoll", "liu"]
