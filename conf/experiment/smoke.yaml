# @package _global_
# Training: a run of a few seconds, to check a set-up.
data:
  rx: 2
  tx: 16
  blocks: 8
  pilots: 8
  train: {blocks: 8, pilots: 8}
batch_size: 4
trials: {train: 16, validation: 4, test: 4}
trainer: {max_epochs: 2}
optimiser: {window: 4}
