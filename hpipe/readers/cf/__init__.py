"""The CF conventions: missing data, times, groups and ragged arrays."""
