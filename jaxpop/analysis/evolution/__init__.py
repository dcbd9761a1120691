"""Whether a rare mutant invades, and where selection leads."""
