"""What the Bayesian methods share: all that the samplers need to know of a model."""
