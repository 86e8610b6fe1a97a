# @package _global_
# Evaluation: block error rate in Sionna's PUSCH link, with TrackingEstimator as `wideband`.
output_dir: outputs/evaluate/link
methods: []
scenarios:
  link:
    snr_db: [-5.5, -4.75, -4, -3.25, -2.5, -1.75, -1, 0, 1]
    model: C
    speed_kmh: 30
    rx_array: [2, 4, 2]
    resource_blocks: 4
    mcs: 14
    additional_dmrs: 1
    drops: 32
    warm_up: 8  # slots of each drop that are not decoded
    slots: 24
