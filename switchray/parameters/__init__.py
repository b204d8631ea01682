"""A model's unknowns as one vector: their layout, their prior and their order."""
