"""A site's prior: a mixture of Gaussians, fitted to its channels.

prior.py       the mixture, and the way between channels and its atoms
posterior.py   the exact posterior of a block under each component
tracking.py    a Kalman filter for each, along a run of blocks
fitting.py     EM, from true channels or from received pilots alone
"""
