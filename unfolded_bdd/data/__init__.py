"""Seeded sets of sounded channels, for training and evaluation."""
