# @package _global_
# Evaluation: CDL users that share one SRS symbol and one comb, at different cyclic shifts.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/srs
methods: [despreading, delay_window, wideband, wiener]
reference: delay_window
trials: 4
search_trials: 1
score_from: 20
trackers:
  despreading:
    search: {cycles: [1, 2, 4, 8, 16], delay: [0, 0.01, 0.02, 0.04, 0.1]}
  delay_window:
    search:
      delays:  # in the width that the pilots resolve
        [[-0.005, 0.04], [-0.01, 0.08], [-0.02, 0.15], [-0.02, 0.3], [-0.03, 0.5], [-0.05, 0.7], [-0.1, 0.9]]
  wiener: {every: 7}  # it takes seconds a block
data:
  blocks: 40
  model: [B, C, D]
  link: uplink
  subcarriers: 384
  spacing_hz: 30e3
  comb: 2
  cyclic_shifts: true
  fixed_pilots: true
  users: 4
  rx_array: [2, 8]
  tx: 1
  train: null
studies:
  snr:
    title: Four users on 192 tones of comb 2, 200 ns delay spread
    figure: timed
    over:
      snr_db: [-10, 0, 10, 20, 30]
  users:
    title: 10 dB SNR for each user, 100 ns delay spread
    figure: timed
    data: {snr_db: 10, delay_spread: 100e-9}
    over:
      users: [1, 2, 4, 8, 12]
