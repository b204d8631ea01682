"""Simulation, calibration, recovery and comparison of models."""
