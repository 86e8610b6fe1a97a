# @package _global_
# Evaluation: wrong assumed parameters, an abrupt change, and ill-conditioned pilots.
output_dir: outputs/evaluate/mismatch
methods: [amp_si, bdd_vamp, bdd_vamp_em, unfolded]
trials: 20
studies:
  assumed_alpha:
    title: True alpha 0.9
    over:
      assumed_alpha: [0.3, 0.6, 0.8, 0.9, 0.99]
  assumed_birth_rate:
    title: True birth rate 0.0125
    over:
      assumed_birth_rate: [0.0001, 0.001, 0.0125, 0.1, 0.5]
  assumed_power:
    title: True power 1
    over:
      assumed_power: [0.1, 0.3, 1, 3, 10]
  change:
    figure: parameters
    data:
      change: {block: 50, birth_rate: 0.05, death_rate: 0.2, alpha: 0.6}
  condition:
    over:
      condition: [1, 10, 100, 1000]
