# @package _global_
model:
  method: site
  checkpoint: null
file_subcarriers: all
benchmark: null  # the generic tracker: wideband with subcarriers, and else adaptive
data:  # validation and test sound true channels with data.pilots and data.snr_db
  blocks: 12
  train: {blocks: 12}
trials: {train: 400, validation: 300, test: 300}  # a file trains on its whole split
trainer:
  max_epochs: 8  # each doubles the components, until two in a row gain nothing
