# What `adaptive` is trained on.
defaults: [cdl, _self_]

source: [uma, uma, cdl, cdl, bdd]
model: [A, E]
speed_kmh: [1, 5, 12, 20, 45, 70, 140, 250, 1000]
pool: 300
train:
  source: [uma, uma, uma, uma, cdl, cdl, cdl, bdd, bdd]
  blocks: 60
  pilots: [2, 4, 8, 12, 16, 16, 16, 24, 32, 32, 32, 32, 48]
  fixed_pilots: [false, false, false, false, false, true]
  snr_db: [-10, -5, 0, 5, 8, 10, 12, 15, 15, 18, 20, 25, 30, 40]
  activity: log:0.03..0.6
  death_rate: log:0.01..0.3
  alpha: [0, 0.5, 0.8, 0.9, 0.9, 0.95, 0.99]
