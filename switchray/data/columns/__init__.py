"""What the columns of a long table mean for a model, and whether they suit it."""
