"""Covariances and other matrices as SciPy operators."""
