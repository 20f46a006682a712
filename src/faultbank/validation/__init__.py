"""Broken sensors and changed recordings, found without a model of the plant."""
