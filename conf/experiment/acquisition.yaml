# @package _global_
# Training: the acquisition layers of `wideband`, beside the filter and forecaster of
# model.checkpoint, or else the shipped ones. Each trial is one block. CDL-B, C and D are kept out.
defaults:
  - override /data: acquisition_mix
  - override /model: wideband

acquisition: true
benchmark: wideband
model: {acquisition_layers: 4}
file_subcarriers: all
data:
  blocks: 1
  train: null
  pilots: null
batch_size: 3
trials: {train: 2400, validation: 96, test: 96}
trainer: {max_epochs: 10}
optimiser: {learning_rate: 0.005, decay: 0.7, clip: 0.5}
