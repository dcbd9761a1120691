"""Branches of steady states along a parameter, and the points where they change."""
