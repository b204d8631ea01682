"""From a grid to cells to batches; run them here or on a cluster; resume."""
