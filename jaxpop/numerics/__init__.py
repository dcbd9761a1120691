"""Numerical methods that know no biology."""
