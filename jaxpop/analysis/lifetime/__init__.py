"""Integrals over a life in a world that stands still, and the equations that are made of them."""
