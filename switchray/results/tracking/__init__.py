"""MLflow as a view of a run: where it is, what it shows, and keeping it up to date."""
