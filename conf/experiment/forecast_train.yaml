# @package _global_
# Training: the forecaster of the shipped `wideband`, which `experiment=forecast` selects. It sits
# behind the filter of model.checkpoint, or else the shipped one. CDL-B, C and D are kept out, and
# every trial draws its own orientations.
defaults:
  - override /data: forecast_mix
  - override /model: wideband

forecast: true
benchmark: kf_ml
model: {history: 24}
file_subcarriers: all
data:
  blocks: 20
  train: {blocks: 30}
  pilots: null
batch_size: 2
interleave: 11
unknown_noise: 0.1
trials: {train: 660, validation: 22, test: 22}
trainer: {max_epochs: 7}
optimiser: {learning_rate: 0.004, decay: 0.55, window: 4, clip: 0.3}
