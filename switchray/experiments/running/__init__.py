"""From a plan to a finished run: batches, the driver, progress and resuming."""
