"""What every other package builds on: errors, arrays, compiled kernels and settings."""
