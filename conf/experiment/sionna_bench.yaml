# @package _global_
# Evaluation: our reproduction of the Sionna Bench leaderboard, beside its published figures.
output_dir: outputs/evaluate/sionna_bench
methods: []
scenarios:
  sionna_bench:
    ebno_db: [-10, -7.5, -5, -2.5, 0, 2.5, 5, 7.5, 10, 12.5, 15]
    drops: 252
    methods: [least_squares, wideband_no_hint, wideband]
    decoded: [wideband]  # whose block errors are counted; [] for NMSE alone
