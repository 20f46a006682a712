"""Fitting the evidence, the estimators and their limits to a dataset."""
