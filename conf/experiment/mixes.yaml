# @package _global_
# Evaluation: random mixes of bands, soundings, offsets and interference, beside least squares.
output_dir: outputs/evaluate/mixes
methods: []
scenarios:
  mixes:
    draws: 400
    methods: [wideband, compact]  # adaptive and unfolded may join; they do not interpolate
