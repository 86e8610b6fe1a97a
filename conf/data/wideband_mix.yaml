# What `wideband`'s filter is trained on.
defaults: [cdl, _self_]

source: [uma, uma, uma, cdl, cdl]
model: [A, A, E]
speed_kmh: [1, 5, 12, 20, 25, 36, 36, 45, 70, 85, 120, 160]
delay_spread: log:40e-9..500e-9
row_spacing: [0.5, 0.5, 0.8, 2.1]
pool: 1000000  # so no channel repeats, and a cache would only fill the disk
cache_dir: null
link: uplink
subcarriers: 48
rx_array: [2, 8, 2]
tx_array: [2]
mix:
  - {snr_db: -10..12}
  - {pattern: hopping, snr_db: 0..20, source: [uma, cdl, cdl], model: A}
  - {subcarriers: 64, spacing_hz: [15e3, 30e3, 120e3], rx_array: [2, 4], tx_array: [1],
     snr_db: -5..40, lost: 0.3}
  - {link: downlink, rx_array: [2], tx_array: [2, 8, 2], pilots: [1, 2, 2, 4], snr_db: 0..30}
  - {source: [bdd, bdd, uma], subcarriers: null, link: downlink, rx_array: [1, 2],
     tx_array: [1, 32], pilots: [1, 4, 8, 16, 16, 40], fixed_pilots: [false, false, true],
     alpha: [0, 0.9, 0.99], activity: log:0.05..0.9, snr_db: -10..45, lost: [0, 0.3], blocks: 24}
  - {pattern: hopping, rx_array: [2, 4, 2], tx_array: [1, 2], snr_db: -10..40, lost: [0, 0, 0.2]}
  - {rx_array: [2, 8, 4], shuffled: true, snr_db: -10..10}
  - {subcarriers: 30, rx_array: [1, 3], tx_array: [1], snr_db: -10..40, lost: [0, 0.3],
     spacing_hz: [120e3, 625e3]}
  - {comb: [2, 4], comb_offset: 0..3, subcarriers: 96, spacing_hz: [30e3, 60e3, 120e3],
     rx_array: [2, 4], snr_db: -10..40, lost: [0, 0.2]}
  - {pattern: hopping, snr_db: 5..15, speed_kmh: [60, 75, 90, 115, 130]}
  - {subcarriers: null, rx_array: [1, 4], tx_array: [1, 2], snr_db: -10..40, lost: [0, 0.3],
     blocks: 24}
  - {rx_array: [2, 8, 4], snr_db: -5..8}
  - {link: downlink, subcarriers: 24, rx_array: [1, 2], tx_array: [2, 8], pilots: [2, 4, 8],
     pattern: [switching, sweep, full], fixed_pilots: true, snr_db: -10..40,
     speed_kmh: [0.5, 1, 3, 5, 12, 25, 70]}
  - {rx_array: [2, 4, 2], snr_db: 5..40, lost: [0, 0.3]}
  - {pattern: hopping, snr_db: 5..15}
  - {subcarriers: 4, rx_array: [1], tx_array: [1], snr_db: -10..40, lost: [0, 0.3], blocks: 24}
  - {cyclic_shifts: true, users: 4, user_power_db: -12..6, subcarriers: 96, spacing_hz: 30e3,
     rx_array: [2, 4], tx_array: [1], snr_db: -5..30, lost: [0, 0, 0.2], blocks: 30}
  - {cyclic_shifts: true, users: 3, user_power_db: -12..6, pattern: hopping, comb: 2,
     subcarriers: 192, spacing_hz: [15e3, 30e3], rx_array: [2, 2], snr_db: 0..30,
     speed_kmh: log:1..90}
  - {comb: 2, subcarriers: 56, spacing_hz: 312.5e3, source: cdl, delay_spread: log:10e-9..100e-9,
     rx_array: [1, 3], tx_array: [1], snr_db: 5..45, speed_kmh: log:0.5..60}
  - {pattern: hopping, comb: [2, 4], subcarriers: 128, spacing_hz: [30e3, 60e3],
     rx_array: [2, 4], snr_db: 0..30}
