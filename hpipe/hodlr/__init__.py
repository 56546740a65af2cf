"""Hierarchical off-diagonal low-rank matrices: the base kernel, to a tolerance."""
