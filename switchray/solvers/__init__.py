"""Numerical integration of ordinary differential equations over one interval."""
