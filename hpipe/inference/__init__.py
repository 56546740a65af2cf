"""Estimation and validation, built on repeated passes over the tree."""
