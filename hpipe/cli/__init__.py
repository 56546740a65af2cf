"""The `hpipe` command, and workflow files."""
