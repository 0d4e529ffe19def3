"""Simulated scenes with their truth, and measures of a result against it."""
