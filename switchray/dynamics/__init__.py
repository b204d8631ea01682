"""How a model's states move in time: inputs, the integration grid, and the loop over it."""
