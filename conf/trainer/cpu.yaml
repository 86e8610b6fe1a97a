# Add an argument of Lightning's Trainer as trainer.NAME=VALUE; docs/training.md has the exceptions.
accelerator: cpu
devices: 1
