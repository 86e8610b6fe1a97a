"""The forecaster of `wideband`: a Gaussian process per cell, whose Doppler spectrum is learned.

It splits the last blocks into cells that each hold few paths (`cells.py`), finds each cell's
spectrum (`network.py`), and extrapolates with the linear predictor of that spectrum (`process.py`).
"""
