"""The prepared store: a versioned zarr group that holds the plan and the data, part by part."""
