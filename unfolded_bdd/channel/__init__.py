"""The world: channel processes, pilots, noise and the beamspace transform."""
