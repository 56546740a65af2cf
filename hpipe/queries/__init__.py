"""Answers at single points, compiled for low latency."""
