"""Plots, pages and their wording."""
