"""What the results that hold a model's totals share."""

from jax import Array

from jaxpop.errors import InputError, suggest


class HasTotals:
    """`result["P"]` is short for `result.totals["P"]`."""

    totals: dict[str, Array]

    def __getitem__(self, name: str) -> Array:
        if name not in self.totals:
            raise InputError(f"the result has no total {name!r}. {suggest(str(name), self.totals)}")
        return self.totals[name]

    @property
    def births(self) -> Array:
        return self["births"]
