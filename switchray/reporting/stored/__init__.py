"""A stored fit read back as plain arrays, which the text and the plots are made from."""
