# @package _global_
# Evaluation: forecasts at the wideband setting, on CDL channels that nothing was trained on.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/forecast
methods: [hold, adaptive, wideband, wiener]
reference: wiener
trials: 3
score_from: 20
trackers:
  wiener: {every: 3}
data:
  blocks: 48
  subcarriers: 48
  link: uplink
  rx_array: [2, 8, 4]
  tx_array: [2]
  pilots: null
  snr_db: 10
  train: null
studies:
  horizon:
    title: Uplink, every subcarrier, 10 dB, 30 km/h
    cases:
      CDL-B: {model: B}
      CDL-C: {model: C}
      CDL-D: {model: D}
    over:
      ahead: [1, 2, 4, 8]
  speed:
    title: CDL-C, 4 blocks ahead, 10 dB
    ahead: 4
    over:
      speed_kmh: [3, 30, 60, 100]
scenarios:
  precoding:
    speeds_kmh: [3, 15, 30, 60, 100]
    groups: 4
