"""The value of a model's expressions, in NumPy or in JAX."""
