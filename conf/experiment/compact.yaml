# @package _global_
# Evaluation: `compact` beside `wideband`, on CDL channels that neither was trained on.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/compact
methods: [wideband, compact, two_layers, one_layer]
reference: wideband
trials: 12
score_from: 20
trackers:
  two_layers: {method: compact, layers: 2}
  one_layer: {method: compact, layers: 1}
data:
  blocks: 60
  model: [B, C, D]
  speed_kmh: [30, 30, 30, 100]
  subcarriers: 48
  link: uplink
  rx_array: [2, 8, 4]
  tx_array: [2]
  pilots: null
  snr_db: 0
  train: null
studies:
  snr:
    title: Uplink, every subcarrier
    over:
      snr_db: [-10, 0, 10, 20, 30, 40]
  soundings:
    title: Other soundings
    cases:
      no hint: {shuffled: true}
      comb 2: {pattern: comb2, snr_db: 10}
      comb 4: {pattern: comb4, snr_db: 10}
      4 users: {cyclic_shifts: true, fixed_pilots: true, users: 4, comb: 2, subcarriers: 384,
                spacing_hz: 30e3, rx_array: [2, 8], tx_array: [1], snr_db: 10, blocks: 40}
      hopping: {pattern: hopping, snr_db: 10}
      4 pilots: {link: downlink, rx_array: [2], tx_array: [2, 8, 4], pilots: 4, snr_db: 15,
                 blocks: 40}
  cost:
    title: Eager, on one thread, at 0 dB
    figure: cost
    cases:
      48 x 64 x 2: {}
      272 x 64 x 4: {subcarriers: 272, spacing_hz: 120e3, tx_array: [2, 2], blocks: 32}
