"""Steady states: their equations, the search for all of them, and their derivatives."""
