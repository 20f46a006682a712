"""Labelled runs: their sources, their shards, and where the work is done."""
