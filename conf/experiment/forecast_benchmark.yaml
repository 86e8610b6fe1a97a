# @package _global_
# Evaluation: the TDD setting of the CSI-4CAST benchmark, beside its published figures.
output_dir: outputs/evaluate/forecast_benchmark
methods: []
scenarios:
  csi4cast:
    models: [A, B, C, D, E]
    doppler: [station, terminal]  # whose angles set the Doppler shifts; the benchmark has the first
    samples: 270  # per model
    known_noise: false
