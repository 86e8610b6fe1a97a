# @package _global_
# Training: a short run on 3GPP channels with scarce pilots, for a part of your own. Name it as in
# model.denoiser._target_=FILE.py:Class.
defaults:
  - override /data: cdl

model: {layers: 4}
data:
  model: A
  rx: 2
  tx: 32
  pilots: 8
  snr_db: 10
  blocks: 20
  pool: 100
  train: {blocks: 20, pilots: [8, 8, 12, 16], snr_db: 5..20}
batch_size: 8
trials: {train: 160, validation: 16, test: 32}
trainer: {max_epochs: 4}
optimiser: {learning_rate: 0.01, decay: 0.65, window: 5}
