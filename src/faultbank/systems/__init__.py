"""Frozen descriptions of dynamic systems, and conversions between them."""
