"""One individual's life in a world that stands still: an ODE with events."""
