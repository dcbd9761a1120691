"""The cohort engine, which follows individuals along the characteristics. `engine.py` states the method."""
