"""Take blocks one at a time, and after each forecast the channel four blocks ahead."""

from pathlib import Path

import numpy as np

from unfolded_bdd import load_tracker

AHEAD, WARM_UP = 4, 20
drive = dict(np.load(Path(__file__).with_name("drive.npz")))
tracker, state = load_tracker("wideband"), None
stale, fresh = [], []

for t, Y in enumerate(drive["Y"][:-AHEAD]):
    estimate, state = tracker.step(
        Y, drive["P"], state, drive["noise_var"], subcarriers=drive["subcarriers"]
    )
    if t >= WARM_UP:
        forecast = tracker.predict(state, AHEAD)  # the next blocks; the state stays as it is
        truth = drive["H"][t + AHEAD]
        stale.append(np.linalg.norm(estimate.channel - truth) / np.linalg.norm(truth))
        fresh.append(np.linalg.norm(forecast.channel[-1] - truth) / np.linalg.norm(truth))

print(f"Error of the last estimate: {20 * np.log10(np.mean(stale)):.1f} dB")
print(f"Error of the forecast: {20 * np.log10(np.mean(fresh)):.1f} dB")
