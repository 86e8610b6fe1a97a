"""The filter of `wideband`, on a grid of delays, Doppler shifts and learned beams.

Its tensors have five axes, [trial, subcarrier or delay, block or Doppler shift, copy, beam]. The
copies of a beam, such as its polarisations, share their delays and Doppler shifts. A *cell* is a
delay and a beam, an *atom* is a cell and a Doppler shift, and a *map* holds one real value for all
copies of each. Anything shared along an axis has length 1 there.
"""
