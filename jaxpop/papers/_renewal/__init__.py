"""The renewal equation, which Iannelli and Ripoll's two-sex model and Liu's juvenile-adult model share."""
