"""Model checks: whether the residuals are what the model says that they should be."""
