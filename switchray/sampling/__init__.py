"""Sampling algorithms. They see a log-likelihood and a prior (`target`), and import no model.

`smc`, `nuts` and `abc` hold the three samplers. The other modules are the parts that they share.
"""
