"""Maximum likelihood: start values, the search, and standard errors."""
