"""The estimates of G and R in Y = G H P + W, and the fusion that gives the output.

offsets.py, timing.py         G: common phase, timing offset, AGC gain, pi/2 ambiguity
floor.py, interference.py     R: whether the blocks show a noise floor, and from which directions
outliers.py                   subcarriers that are left out
hold.py, fusion.py            a running mean of H, and the output with its variance
"""
