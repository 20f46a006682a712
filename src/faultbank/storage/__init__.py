"""Writing and reading folders so that a crash or a damaged file never passes unnoticed."""
