"""The speed benchmark: `python -m jobs.speed --help`."""
