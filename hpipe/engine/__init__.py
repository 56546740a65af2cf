"""Exact Gaussian algebra on a planned tree: compiled walks over small dense matrices."""
