"""A regular package, so that a `tests` package installed by some library cannot shadow it."""
