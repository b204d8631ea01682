"""From an experiment as written to a validated plan: its grid, its cells and their data."""
