"""The train, evaluate and track commands."""
