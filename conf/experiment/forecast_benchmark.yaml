# @package _global_
# Evaluation: the TDD setting of the CSI-4CAST benchmark, beside its published figures.
output_dir: outputs/evaluate/forecast_benchmark
methods: []
scenarios:
  csi4cast:
    models: [A, B, C, D, E]
    samples: 540  # per model
    known_noise: false
