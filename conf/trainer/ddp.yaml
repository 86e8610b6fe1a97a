accelerator: cpu
devices: 2
strategy: ddp_find_unused_parameters_true  # the last layer's damping has no effect
