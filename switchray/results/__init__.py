"""The run folder: zarr stores, tables, and MLflow as a view of them."""
