"""The parts of `nuts`."""
