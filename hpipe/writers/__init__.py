"""Results written to zarr, netCDF, tables and GIS files."""
