# @package _global_
# Evaluation: the paper's heat map over birth and death rates.
output_dir: outputs/evaluate/paper_beta
methods: [bdd_vamp_em, unfolded]
trials: 10
studies:
  rates:
    figure: rates
    over:
      birth_rate: [0.01, 0.03, 0.1, 0.3, 0.9]
      death_rate: [0.01, 0.03, 0.1, 0.3, 0.9]
