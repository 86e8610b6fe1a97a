# @package _global_
# Evaluation: what the structure of `adaptive` adds, step by step, and what training adds.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/ablation
methods: [bdd_vamp_em, per_beam_ar1, plus_lags, plus_neighbours, plus_oversampling, adaptive]
trials: 8
trackers:
  per_beam_ar1: {method: adaptive, trained: false, oversampling: 1, lags: 1, neighbours: false}
  plus_lags: {method: adaptive, trained: false, oversampling: 1, neighbours: false}
  plus_neighbours: {method: adaptive, trained: false, oversampling: 1}
  plus_oversampling: {method: adaptive, trained: false}
studies:
  ablation:
    cases:
      CDL-B: {model: B}
      CDL-C: {model: C}
      CDL-D: {model: D}
      CDL-C fast: {model: C, speed_kmh: 100}
      BDD: {source: bdd}
