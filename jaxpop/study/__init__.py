"""Study files: a model and its jobs, in TOML."""
