"""Whole jobs, from runs to a scored and documented model: a fit, an update, the pretraining."""
