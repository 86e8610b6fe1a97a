"""`compact`: a small tracker of the whole band. Copy this folder to start your own.

    H[k] = sum of x[beam, delay] beam exp(-2 pi j delay f[k]),    Y[k] = H[k] P[k] + W.

The coefficients x are *atoms* [row, copy, beam, delay]. The *copies* of a beam, such as its
polarisations, fade alike, so they share one *map* [row, 1, beam, delay] of each power.

maps.py        maps, and the networks that read them
likelihood.py  a gradient step from the pilots to the atoms
denoiser.py    a gain for each atom
dynamics.py    an autoregression for each atom
noise.py       the noise variance, where it is not given
memory.py      what is kept between blocks, and the learned beams
tracker.py     puts them together
"""
