"""From tables to datasets."""
