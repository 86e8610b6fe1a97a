# What `wideband`'s acquisition layers are trained on.
defaults: [cdl, _self_]

source: [umi, umi, uma, cdl]
model: [A, A, E]
delay_spread: log:20e-9..600e-9
pool: 250
link: uplink
subcarriers: 156
spacing_hz: [30e3, 60e3, 60e3, 120e3]
rx_array: [1, 4, 4]
tx_array: [1]
snr_db: -16..32
timing_jitter: [0, 0, 2e-7]
mix:
  - {source: umi, spacing_hz: 60e3, timing_jitter: 0, pool: 900}
  - {subcarriers: 48, spacing_hz: [120e3, 360e3], rx_array: [2, 8, 4], tx_array: [2],
     source: [uma, cdl], snr_db: -14..30, timing_jitter: [0, 5e-8]}
  - {shuffled: true, pool: 500}
  - {subcarriers: 24, rx_array: [1, 4], tx_array: [1, 2], snr_db: -10..45}
  - {subcarriers: 96, rx_array: [1, 8, 2], row_spacing: [0.5, 0.8, 2.1], calibration_deg: [0, 0, 20]}
  - {subcarriers: 64, spacing_hz: [15e3, 30e3, 120e3], rx_array: [2, 4, 2], snr_db: -12..45}
  - {source: umi, spacing_hz: 60e3, timing_jitter: 0, pool: 900, snr_db: -8..32}
  - {subcarriers: 48, spacing_hz: [120e3, 360e3], rx_array: [2, 8, 4], shuffled: true,
     source: [uma, cdl], timing_jitter: [0, 5e-8]}
  - {cyclic_shifts: true, users: 2, user_power_db: -12..6, subcarriers: 96, spacing_hz: 30e3,
     rx_array: [2, 4], pool: 120}
  - {subcarriers: 30, spacing_hz: [120e3, 625e3], rx_array: [1, 3], source: [uma, cdl],
     delay_spread: log:10e-9..150e-9, timing_jitter: [0, 1e-7], snr_db: -10..45}
  - {source: umi, spacing_hz: 60e3, timing_jitter: 0, pool: 900, shuffled: true}
  - {comb: [2, 4], comb_offset: 0..3, subcarriers: 96, spacing_hz: [15e3, 30e3, 60e3],
     rx_array: [2, 4], snr_db: -10..45}
  - {subcarriers: 300, spacing_hz: [15e3, 30e3], rx_array: [1, 2, 2], snr_db: -16..40}
  - {source: [bdd, uma], subcarriers: null, rx_array: [1, 32], tx_array: [1, 2], timing_jitter: 0,
     activity: log:0.05..0.9, snr_db: -10..40}
  - {comb: 2, subcarriers: 48, spacing_hz: [15e3, 30e3], rx_array: [2, 4, 2], snr_db: -10..45}
  - {subcarriers: 12, spacing_hz: [30e3, 360e3], rx_array: [1], snr_db: -5..45}
