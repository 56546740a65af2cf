"""The plan: how space is cut, which points each node owns, and which it is given."""
