"""Monte Carlo algorithms over a log-density, with all chains side by side in arrays."""
