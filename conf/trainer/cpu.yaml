# Any argument of Lightning's Trainer may be added as trainer.NAME=VALUE.
accelerator: cpu
devices: 1
