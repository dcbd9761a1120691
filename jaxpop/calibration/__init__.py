"""Estimates parameters from observations, and says how sure the estimates are."""
