"""A model bound to a dataset: its log-likelihood, and the control of the solver's error."""
