"""Tempered sequential Monte Carlo, with all chains side by side in arrays."""
