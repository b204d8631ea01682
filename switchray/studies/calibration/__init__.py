"""Simulation-based calibration: do true values rank uniformly among posterior draws?"""
