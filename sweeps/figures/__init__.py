"""The figures of the five papers. Each module has FIGURES, a dict from a name to a function that draws it."""
