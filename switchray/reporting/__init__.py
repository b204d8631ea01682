"""Stored results shown to people: as text, equations, plots and one HTML page."""
