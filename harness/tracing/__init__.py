"""Traces: their format, their metrics and their analysis."""
