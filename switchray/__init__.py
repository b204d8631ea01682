"""Fit dynamical models whose rates change at unknown times."""

__version__ = "0.1.0"
