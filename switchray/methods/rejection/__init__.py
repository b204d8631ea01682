"""Approximate Bayesian computation: keeping the draws that come close to the data."""
