"""Baselines, and differences between results."""
