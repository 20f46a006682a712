"""Metrics and baselines: numbers only."""
