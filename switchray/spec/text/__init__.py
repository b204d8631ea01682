"""From a file's bytes to keys and expression trees, with errors that name their place."""
