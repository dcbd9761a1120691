"""The characteristic roots of a steady state."""
