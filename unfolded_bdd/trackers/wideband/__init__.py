"""`wideband`: all subcarriers together, in learned beams, delays and Doppler shifts.

This package joins the filter (`inference/wideband/`) and the forecaster (`inference/forecast/`) to
the pipeline. Ports that share their pilot symbols are *users*. The filter takes each user as a
trial of its own, or *row*, with its own beams, delays and Doppler shifts. Only the likelihood
couples them.
"""
