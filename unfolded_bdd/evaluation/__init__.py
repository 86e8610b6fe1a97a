"""Metrics, sweeps, figures and reports."""
