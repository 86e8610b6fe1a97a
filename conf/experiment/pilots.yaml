# @package _global_
# Evaluation: error against pilot count, and the pilots that each method needs.
output_dir: outputs/evaluate/pilots
methods: [kf_ml, sbl, em_vamp, amp_si, bdd_vamp_em, bdd_vamp, unfolded, element, genie_kalman]
trials: 10
studies:
  pilots:
    targets_db: [-10, -15]
    over:
      pilots: [12, 16, 20, 24, 32, 48, 64]
