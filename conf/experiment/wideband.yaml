# @package _global_
# Evaluation: wideband CDL channels that `wideband` was not trained on.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/wideband
methods: [least_squares, adaptive, sionna_average, sionna_own, untrained, wideband, wiener]
reference: wiener
trials: 4
search_trials: 1
score_from: 20
trackers:
  untrained: {method: wideband, trained: false}
  least_squares:
    search: {hold: [true, false]}
  sionna_own:
    method: sionna_lmmse
    every: 9  # it takes half a second a block; 9 visits each hop in turn
    search:
      order: [t-f-s, t-s-f, f-t-s, f-s-t, s-t-f, s-f-t]
  sionna_average:
    method: sionna_lmmse
    every: 9
    drops: 30
    search: ${trackers.sionna_own.search}
data:
  blocks: 60
  subcarriers: 48
  link: uplink
  rx_array: [2, 8, 4]
  tx_array: [2]
  pilots: null
  snr_db: 0
  train: null
studies:
  full_band:
    title: Uplink, every subcarrier, 0 dB
    cases:
      CDL-B: {model: B}
      CDL-C: {model: C}
      CDL-D: {model: D}
      CDL-C fast: {model: C, speed_kmh: 100}
  shuffled:
    title: The same with shuffled antennas of unknown phase, and no hint
    cases: ${studies.full_band.cases}
    data: {shuffled: true}
    without: [sionna_average, sionna_own]  # with known covariances, the antennas' order does not matter
  hopping:
    title: Uplink, a quarter of the band per block, 10 dB
    cases: ${studies.full_band.cases}
    data: {pattern: hopping, snr_db: 10}
  downlink:
    title: Downlink, 4 fresh pilots per subcarrier, 15 dB
    cases: ${studies.full_band.cases}
    data: {link: downlink, rx_array: [2], tx_array: [2, 8, 4], pilots: 4, snr_db: 15}
    without: [sionna_average, sionna_own]  # it needs a pilot per port
  snr:
    title: CDL-C, 30 km/h, uplink, every subcarrier
    over:
      snr_db: [-10, 0, 10, 20, 30, 40]
  density:
    title: CDL-C, 30 km/h, uplink, 10 dB
    data: {snr_db: 10}
    over:
      pattern: [full, comb2, comb4, hopping]
  speed:
    title: CDL-C, uplink, every subcarrier, 0 dB
    over:
      speed_kmh: [3, 30, 100, 300]
