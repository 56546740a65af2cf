"""The covariance functions, and their sums and products."""
