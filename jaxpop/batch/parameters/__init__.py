"""The parameter sets of a sweep: grids, lists and samples."""
