"""From tables as instruments and offices lay them out to one long table."""
