"""The HTTP server and the MLflow flavour."""
