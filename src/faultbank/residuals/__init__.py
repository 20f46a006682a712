"""Residual generators: signals that stay near zero while the plant is healthy."""
