"""Cells to signals over time: time columns, qualities, shapes and joining."""
