# @package _global_
# Evaluation: CDL channels that `adaptive` was not trained on.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/realistic
methods: [kf_ml, sbl, em_vamp, bdd_vamp_em, unfolded, adaptive, wiener]
trials: 8
studies:
  models:
    cases:
      CDL-B: {model: B}
      CDL-C: {model: C}
      CDL-D: {model: D}
      CDL-C fast: {model: C, speed_kmh: 100}
    over:
      pilots: [16, 32]
  snr:
    title: CDL-C, 30 km/h, 32 pilots
    over:
      snr_db: [5, 15, 25]
  pilots:
    title: CDL-C, 30 km/h, 15 dB
    over:
      pilots: [8, 16, 32, 48]
  speed:
    title: CDL-C, 15 dB, 32 pilots
    over:
      speed_kmh: [3, 30, 100, 300]
