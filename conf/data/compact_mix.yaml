# What `compact` is trained on. Small arrays train faster, and the weights serve every size.
defaults: [cdl, _self_]

source: [uma, uma, cdl, cdl]
model: [A, A, E]
speed_kmh: [1, 5, 12, 20, 25, 25, 36, 36, 45, 70, 85, 120]
delay_spread: log:40e-9..500e-9
row_spacing: [0.5, 0.5, 0.8, 2.1]
pool: 1000000  # so no channel repeats, and a cache would only fill the disk
cache_dir: null
link: uplink
subcarriers: 48
rx_array: [2, 8, 2]
tx_array: [2]
mix:
  - {snr_db: -12..15}
  - {source: rays}
  - {comb: [2, 4], comb_offset: 0..3, subcarriers: 128, spacing_hz: [30e3, 60e3, 120e3],
     rx_array: [2, 4], snr_db: -10..35, lost: [0, 0, 0.2]}
  - {rx_array: [2, 8, 4], snr_db: -12..12}
  - {source: rays}
  - {subcarriers: 30, rx_array: [1, 3], tx_array: [1], snr_db: -5..30, spacing_hz: 625e3,
     source: cdl, delay_spread: log:10e-9..100e-9, speed_kmh: log:0.3..60,
     phase_jitter_deg: [0, 5, 15], gain_jitter_db: [0, 1]}  # what synchronisation leaves
  - {snr_db: 5..48, lost: [0, 0, 0.2]}
  - {subcarriers: 160, spacing_hz: [60e3, 120e3, 240e3], rx_array: [2, 4, 2], snr_db: -12..30}
  - {source: rays}
  - {cyclic_shifts: true, users: 4, user_power_db: -12..6, subcarriers: 144, spacing_hz: [30e3, 60e3],
     rx_array: [2, 4], tx_array: [1], snr_db: -10..30, lost: [0, 0, 0.2], source: cdl}
  - {shuffled: true, rx_array: [2, 8, 4], snr_db: -10..15}
  - {pattern: hopping, rx_array: [2, 4, 2], snr_db: -5..40}
  - {link: downlink, subcarriers: 24, rx_array: [1, 2], tx_array: [2, 8], pilots: [1, 2, 4, 4, 8],
     snr_db: -5..35}
  - {source: rays}
  - {source: rays}
