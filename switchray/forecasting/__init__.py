"""Running a stored fit's model again: forecasts, scenarios, scores, and ArviZ's groups."""
