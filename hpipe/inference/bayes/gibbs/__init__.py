"""Joint draws of a function and its covariance parameters: the FIFA-GP sampler, on HODLR."""
