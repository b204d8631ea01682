"""From a model's specification to pure JAX."""
