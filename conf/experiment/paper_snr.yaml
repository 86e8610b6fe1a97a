# @package _global_
# Evaluation: the paper's error against SNR, with `unfolded`, its smoother and the causal bound.
output_dir: outputs/evaluate/paper_snr
methods: [kf_ml, sbl, em_vamp, vamp, amp_si, bdd_vamp_em, bdd_vamp, unfolded, smoothed,
          genie_kalman]
studies:
  snr:
    over:
      snr_db: [5, 10, 15, 20]
