# @package _global_
# Evaluation: one block with no past, at the wideband setting, with and without acquisition.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/first_block
methods: [no_acquisition, untrained, wideband]
reference: no_acquisition
trials: 16
trackers:
  no_acquisition: {method: wideband, acquisition_layers: 0}
  untrained: {method: wideband, trained: false, acquisition_layers: 4}
data:
  blocks: 1
  subcarriers: 48
  link: uplink
  rx_array: [2, 8, 4]
  tx_array: [2]
  pilots: null
  snr_db: 0
  train: null
studies:
  first_block:
    title: The first block, every subcarrier, 0 dB
    cases:
      CDL-B: {model: B}
      CDL-C: {model: C}
      CDL-D: {model: D}
  first_shuffled:
    title: The same with shuffled antennas of unknown phase, and no hint
    cases: ${studies.first_block.cases}
    data: {shuffled: true}
