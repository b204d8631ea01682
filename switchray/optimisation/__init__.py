"""Algorithms that maximise an objective and measure its curvature. They know no model."""
