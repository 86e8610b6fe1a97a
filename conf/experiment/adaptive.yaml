# @package _global_
# Training: the shipped `adaptive`. CDL-B, C and D, and 30 and 100 km/h, are kept out for scoring.
defaults:
  - override /data: adaptive_mix
  - override /model: adaptive

batch_size: 6
trials: {train: 240, validation: 20, test: 25}
trainer: {max_epochs: 15}
optimiser: {learning_rate: 0.01, decay: 0.78, window: 6}
