"""The stages from a dataset to a scored model."""
