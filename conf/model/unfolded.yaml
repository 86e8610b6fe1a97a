method: unfolded
checkpoint: null  # weights to start from
layers: 8
damping: 0.8
learning: running  # or paper
