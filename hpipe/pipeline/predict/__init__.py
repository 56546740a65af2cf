"""Kriging, draws and averages at targets."""
