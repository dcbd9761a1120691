"""The description of a model, and how its names get their values."""
