"""The published models by name."""

from jaxpop.models import _hermaphrodite, _hierarchical, _juvenile_adult, _size_structured, _two_sex

TEMPLATES = {
    module.TEMPLATE.name: module.TEMPLATE
    for module in (_two_sex, _juvenile_adult, _size_structured, _hierarchical, _hermaphrodite)
}
