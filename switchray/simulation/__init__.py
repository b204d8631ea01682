"""Random datasets from a model at given parameter values."""
