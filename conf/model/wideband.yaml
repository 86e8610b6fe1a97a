method: wideband
checkpoint: null  # weights to start from
