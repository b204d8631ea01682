"""Studies of the filter. Each module runs with `python -m jobs.regimes.NAME DATA`."""
