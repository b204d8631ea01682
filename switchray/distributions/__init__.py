"""The probability distributions that a model file may name."""
