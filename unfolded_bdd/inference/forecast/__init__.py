"""The forecaster of `wideband`: a Gaussian process per cell, whose Doppler spectrum is learned.

    H[t] = sum over cells of x[cell, t] (the cell's vector over subcarriers and antennas)

A *cell* is one coefficient in a basis of delays and beams, which `cells.py` learns from the last
blocks. `network.py` finds each cell's Doppler spectrum, and `process.py` extrapolates x with the
LMMSE predictor of that spectrum. DFT bins in place of learned delays are 9% worse on UMa and CDL,
and a plain eigenbasis 14%.

In shapes, `place` counts the stored blocks from the newest, `bin` is a Doppler bin, and `copy` runs
over polarisations and ports, which share a spectrum. Time is in usual block intervals.
"""
