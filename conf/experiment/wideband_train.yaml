# @package _global_
# Training: the filter of `wideband`, which `experiment=wideband` selects. CDL-B, C and D, and 30
# and 100 km/h, are kept out for scoring. Small arrays train faster, and the weights serve every
# size.
defaults:
  - override /data: wideband_mix
  - override /model: wideband

benchmark: adaptive
file_subcarriers: all
data:
  blocks: 42
  train: null
  pilots: null
batch_size: 2
interleave: 8
unknown_noise: 0.25
trials: {train: 192, validation: 40, test: 40}
trainer: {max_epochs: 8}
optimiser: {learning_rate: 0.004, decay: 0.66, window: 6, clip: 0.3}
