"""The compiled mathematics of point queries."""
