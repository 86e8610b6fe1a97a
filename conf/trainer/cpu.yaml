# Add an argument of Lightning's Trainer as trainer.NAME=VALUE.
accelerator: cpu
devices: 1
