method: compact
checkpoint: null  # weights to start from
