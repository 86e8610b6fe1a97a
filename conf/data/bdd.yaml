defaults: [base, _self_]

source: bdd
birth_rate: 0.0125
death_rate: 0.05
alpha: 0.9
power: 1.0  # 1/eta
change: null  # for example {block: 50, alpha: 0.6}
train:
  activity: 0.05..0.35  # sets the birth rate
  death_rate: log:0.01..0.3
  alpha: [0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.96, 0.99]
