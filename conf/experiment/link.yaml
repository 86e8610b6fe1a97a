# @package _global_
# Evaluation: block error rate in Sionna's PUSCH link, with TrackingEstimator as `wideband`.
output_dir: outputs/evaluate/link
methods: []
scenarios:
  link_two_layers:  # one DMRS symbol at 60 km/h, where the channel estimate decides
    snr_db: [6, 8, 10, 12, 14, 17, 20]
    model: C
    speed_kmh: 60
    rx_array: [2, 4, 2]
    layers: 2
    mcs: 24
    additional_dmrs: 0
    resource_blocks: ${oc.select:scenarios.link.resource_blocks,4}
    drops: ${oc.select:scenarios.link.drops,32}
    warm_up: ${oc.select:scenarios.link.warm_up,8}
    slots: ${oc.select:scenarios.link.slots,12}
    covariance_drops: ${oc.select:scenarios.link.covariance_drops,200}
  link:  # one layer and two DMRS symbols, where any good estimate is near the true channel
    snr_db: [-4.75, -4, -3.25, -2.5, -1.75, -0.5, 0.75]
    model: C
    speed_kmh: 30
    rx_array: [2, 4, 2]
    resource_blocks: 4
    mcs: 14
    additional_dmrs: 1
    drops: 32
    warm_up: 8  # slots of each drop that are not decoded
    slots: 12
