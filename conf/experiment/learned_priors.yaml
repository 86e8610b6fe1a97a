# @package _global_
# Evaluation: the benchmark on which learned priors compare, beside its published figures.
output_dir: outputs/evaluate/learned_priors
methods: []
scenarios:
  learned_priors:
    priors: [C, C from pilots, A to D]
    trials: 100
