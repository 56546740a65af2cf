"""`hpipe map`: from a file to a map, by a workflow that it writes for itself."""
