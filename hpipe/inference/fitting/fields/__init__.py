"""Estimating the smooth field of each Varying, and how smooth it is."""
