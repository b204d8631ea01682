"""Derived quantities that are read from solved paths: values at a time, integrals, first times."""
