"""Running a plan as a job on a remote cluster, through Ray's Jobs API."""
