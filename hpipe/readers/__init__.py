"""Users' files, tables and xarray objects, read as sites and values."""
