"""What a fit gains whatever its method: predictions, model checks, regimes and their notes."""
