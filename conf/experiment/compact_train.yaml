# @package _global_
# Training: `compact` as shipped, which `experiment=compact` selects. CDL-B, C and D, and 30 and
# 100 km/h, are kept out for scoring.
defaults:
  - override /data: compact_mix
  - override /model: compact

benchmark: wideband
file_subcarriers: all
data:
  blocks: 40
  train: null
  pilots: null
batch_size: 4
interleave: 15
unknown_noise: 0.3
trials: {train: 1140, validation: 120, test: 60}
trainer: {max_epochs: 5}
optimiser:  # Muon takes these small networks further than Adam does in the same time
  _target_: unfolded_bdd.training.optimisers.MuonAndAdam
  learning_rate: 0.011
  decay: 0.47
  window: 5
  clip: 0.3
loss: {calibration: 0.08}
