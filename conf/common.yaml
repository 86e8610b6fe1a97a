# Shared by the commands. Hydra itself writes nothing, except multirun.yaml in a sweep.
defaults:
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

threads: 1  # the tensors are small: more processes help, more threads rarely do

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: .
