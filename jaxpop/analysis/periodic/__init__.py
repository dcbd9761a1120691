"""Seasons and cycles: the growth of a rare population, periodic solutions, and their stability."""
