"""Baselines and the speed benchmark. Not part of the installed package."""
