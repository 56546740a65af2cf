"""Laplace's approximation: Newton's method on Gaussian passes, and the gradient at its end."""
