method: adaptive
checkpoint: null  # weights to start from
