"""A rare population: R0, the growth rate and the generation time."""
