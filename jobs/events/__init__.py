"""The studies of docs/results/events.md."""
