"""From a model file's keys to a checked model: a module for each section, and their checks."""
