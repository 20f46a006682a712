"""Numbers that say how well a model does: metrics, baselines, and the smallest faults."""
