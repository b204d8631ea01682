"""The Python functions that do what the commands do. `switchray/__init__.py` lists them."""
