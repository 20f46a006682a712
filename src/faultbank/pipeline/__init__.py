"""Studies, datasets and the stages that turn them into tracked models."""
