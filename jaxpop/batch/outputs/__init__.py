"""How each output of a sweep is planned and solved."""
