"""What only models and datasets of format 1 need. Frozen: their verdicts must never change."""
