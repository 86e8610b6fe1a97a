"""What every tracker shares: input checks, scale, noise level and state."""
