"""Ray: start or connect, actors, retries, the Jobs API."""
