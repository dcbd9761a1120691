"""Study files and the tables they read."""
