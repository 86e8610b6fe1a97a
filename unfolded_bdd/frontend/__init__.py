"""What every tracker shares: the public interface, the input checks, and the observation model.

    Y[t,k] = G[t,k] H[t,k] P[t,k] + W[t,k],    W ~ CN(0, R)

is block t on subcarrier k, with received pilots Y [rx, pilot], channel H [rx, tx] and sent pilots
P [tx, pilot]. The receiver adds G: an AGC gain, a common phase, a timing offset, and a multiple of
90 degrees per receive chain. R [rx, rx] is the covariance of noise plus interference.

`pipeline.py` takes a block through these steps, and no step calls an earlier one:

    normalise -> predict H -> fit and remove G -> update R -> update H -> fuse -> restore G

Its tensors have four axes, [trial, subcarrier, rx, pilot or tx]. Anything shared along an axis has
length 1 there.
"""
