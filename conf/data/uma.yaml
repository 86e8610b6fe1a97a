defaults: [base, _self_]

source: uma
speed_kmh: 30
carrier_hz: 3.5e9
block_seconds: 1e-3
link: downlink  # or uplink, where rx is the base station
spacing_hz: 360e3  # between subcarriers
row_spacing: 0.5  # wavelengths
pool: 400  # distinct channels in the training split
cache_dir: ${output_dir}/cache
