"""The plots. Each returns a figure, or None where the results hold nothing for it."""
