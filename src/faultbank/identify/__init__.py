"""Models from healthy data."""
