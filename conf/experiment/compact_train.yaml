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
unknown_noise: 0.25
trials: {train: 1020, validation: 60, test: 60}
trainer: {max_epochs: 6}
optimiser:  # Muon takes these small networks further than Adam does in the same time
  _target_: unfolded_bdd.training.optimisers.MuonAndAdam
  learning_rate: 0.011
  decay: 0.53
  window: 5
  clip: 0.3
loss: {calibration: 0.08}
