"""Periodic solutions: those of a seasonal model, and the limit cycles of an autonomous one."""
