"""The five published models, each with runnable defaults, and a constructor for your own."""

from jaxpop.models._custom import custom
from jaxpop.models._hermaphrodite import hermaphrodite
from jaxpop.models._hierarchical import hierarchical
from jaxpop.models._juvenile_adult import juvenile_adult
from jaxpop.models._size_structured import size_structured
from jaxpop.models._two_sex import two_sex

__all__ = ["custom", "hermaphrodite", "hierarchical", "juvenile_adult", "size_structured", "two_sex"]
