# @package _global_
# Evaluation: paper_snr with few trials.
defaults:
  - paper_snr
  - _self_

output_dir: outputs/evaluate/quick
trials: 3
data:
  blocks: 60
