"""What `wideband` and `compact` share: from the pipeline's block to a filter on a window of delays.

Ports that share their pilot symbols are *users*. A filter takes each user as a trial of its own, or
*row*, with its own beams, delays and Doppler shifts. Only the likelihood couples them.
"""
