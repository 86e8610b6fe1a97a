# What `wideband`'s forecaster is trained on.
defaults: [cdl, _self_]

source: [uma, uma, uma, cdl, cdl]
model: [A, A, A, E]
speed_kmh: [2, 5, 9, 18, 25, 36, 45, 55, 65, 80, 110, 140, 170, 200]
delay_spread: log:25e-9..400e-9
pool: 1000000
cache_dir: null
link: uplink
subcarriers: 32
spacing_hz: log:40e3..500e3
rx_array: [2, 4, 4]
tx_array: [1]
snr_db: 5..35
mix:
  - {}
  - {rx_array: [2, 8, 2], tx_array: [2], spacing_hz: 360e3, snr_db: -5..20, speed_kmh: log:8..130}
  - {subcarriers: 96, spacing_hz: log:15e3..150e3, snr_db: -3..28}
  - {lost: [0, 0.2], snr_db: -10..45, rx_array: [2, 4]}
  - {}
  - {pattern: [hopping, hopping, comb2], rx_array: [2, 4, 2], snr_db: 0..25, speed_kmh: log:2..90}
  - {row_spacing: [0.5, 0.8, 2.1]}
  - {source: [uma, cdl, bdd], subcarriers: null, link: downlink, rx_array: [1, 2],
     tx_array: [1, 16], pilots: [null, null, 8], alpha: [0, 0.9, 0.99], activity: log:0.05..0.9,
     snr_db: -5..40, lost: [0, 0.2]}
  - {}
  - {subcarriers: 16, rx_array: [1], spacing_hz: log:15e3..1e6, snr_db: -10..40, lost: [0, 0.2]}
  - {link: downlink, subcarriers: 24, rx_array: [2], tx_array: [2, 8], pilots: [2, 4],
     pattern: [full, full, switching], snr_db: 5..30, speed_kmh: log:2..90}
