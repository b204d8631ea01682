"""The built-in model files."""
