# @package _global_
# Evaluation: what each fault of a real capture costs, on CDL-C. The first case of a study has none.
defaults:
  - override /data: cdl

output_dir: outputs/evaluate/impairments
methods: [least_squares, unfolded, adaptive, unsynchronised, trusting, wideband]
reference: least_squares
trials: 6
score_from: 20
trackers:
  unsynchronised: {method: wideband, synchronise: false}
  trusting: {method: wideband, trust_noise_var: true}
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
  offsets:
    title: 64 × 2 antennas, 48 subcarriers, 30 km/h, 0 dB
    without: [unfolded, adaptive, trusting]
    cases:
      none: {}
      phase: {phase_jitter_deg: 180}
      gain: {gain_jitter_db: 4}
      timing: {timing_jitter: 60e-9}
      all three: {phase_jitter_deg: 180, gain_jitter_db: 4, timing_jitter: 60e-9}
      calibration: {calibration_db: 1, calibration_deg: 20}
  packets:
    title: 3 × 2 antennas, one subcarrier, 3 km/h, 5 dB
    without: [trusting]
    data: {subcarriers: null, rx_array: [1, 3], tx_array: [1, 2], speed_kmh: 3, snr_db: 5}
    cases:
      none: {}
      phase: {phase_jitter_deg: 180}
      gain: {gain_jitter_db: 4}
      quarter turns: {phase_jitter_deg: 180, quarter_turns: true}
  cycles:
    title: 4 × 32 antennas, one subcarrier, 8 pilots, 2 km/h, 15 dB
    without: [unsynchronised, trusting]
    data: {subcarriers: null, link: downlink, rx_array: [1, 4], tx_array: [1, 32], pilots: 8,
           speed_kmh: 2, snr_db: 15}
    cases:
      fresh: {}
      fixed: {fixed_pilots: true}
      switching: {pattern: switching}
      sweep: {pattern: sweep}
  noise:
    title: 4 × 4 antennas, one subcarrier, 4 pilots, 30 km/h
    without: [unsynchronised, trusting]
    data: {subcarriers: null, rx_array: [1, 4], tx_array: [1, 4]}
    over:
      known_noise: [true, false]
      snr_db: [0, 10, 20, 30, 40]
  interference:
    title: 64 × 2 antennas, 48 subcarriers, 10 dB SNR, 0 dB SIR
    without: [unfolded, adaptive, unsynchronised]
    data: {snr_db: 10}
    cases:
      none: {}
      white: {sir_db: 0}
      one: {sir_db: 0, directional: true}
      three: {sir_db: 0, directional: true, interferers: 3}
      one, late: {sir_db: 0, directional: true, interference_from: 20}
      three, late: {sir_db: 0, directional: true, interferers: 3, interference_from: 20}
