"""Analysis of models whose individuals carry states, or meet thresholds that move."""
