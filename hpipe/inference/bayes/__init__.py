"""Posteriors: MCMC and the evidence, with their priors and diagnostics."""
