# @package _global_
# Evaluation: what the learning methods lose when they must estimate the noise variance.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/unknown_noise
methods: [kf_ml, sbl, em_vamp, bdd_vamp_em, unfolded, adaptive]
trials: 8
studies:
  noise:
    cases:
      BDD 5 dB: {source: bdd, snr_db: 5}
      BDD 15 dB: {source: bdd}
      BDD 20 dB: {source: bdd, snr_db: 20}
      CDL-C 15 dB: {model: C}
    over:
      known_noise: [true, false]
