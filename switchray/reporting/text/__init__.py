"""Results as sentences and tables, for the terminal and the page."""
