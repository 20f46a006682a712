"""The fitted model and its verdicts."""
