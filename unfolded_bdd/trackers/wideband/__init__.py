"""`wideband`: all subcarriers together, in learned beams, delays and Doppler shifts.

This package joins the filter (`inference/wideband/`) and the forecaster (`inference/forecast/`) to
the pipeline.
"""
