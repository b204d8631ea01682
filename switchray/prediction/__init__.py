"""Predictive distributions, and the bands and forecasts that come from them."""
