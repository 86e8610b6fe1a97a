"""From a received SRS grid to each user's channel, and its forecast two soundings ahead."""

import numpy as np

from unfolded_bdd import load_tracker

USERS, ANTENNAS, SOUNDINGS, AHEAD, NOISE_VAR = 4, 8, 30, 2, 0.1
rng = np.random.default_rng(0)

# 24 resource blocks at 30 kHz. The users share comb 2 and a base sequence, at four cyclic shifts.
index = np.arange(288)
frequencies, idle, tone = 30e3 * index, index % 2 == 1, index // 2
base = np.exp(-1j * np.pi * 25 * tone * (tone + 1) / 139)
shifts = np.exp(2j * np.pi * np.outer(tone, [0, 2, 4, 6]) / 8)
P = (base[:, None] * shifts)[..., None]  # [subcarrier, user, pilot]

# A stand-in for the radio: six moving paths per user.
delay, doppler, angle = rng.uniform([0, -0.05, -0.5], [1.5e-6, 0.05, 0.5], (USERS, 6, 3)).T
t, k, rx = (x[..., None, None] for x in np.ogrid[: SOUNDINGS + AHEAD, :288, :ANTENNAS])
f = frequencies[k]
H = np.exp(2j * np.pi * (doppler * t - delay * f + angle * rx)).sum(3) / 6**0.5
noise = rng.normal(size=(*H.shape[:3], 1, 2)) @ [1, 1j] * (NOISE_VAR / 2) ** 0.5
grids = H @ P + noise  # [sounding, subcarrier, rx, pilot]

# The delays lie within the cyclic prefix. Without that option, the tracker finds its own window.
tracker, state = load_tracker("wideband", delay_range=[0, 2.3e-6]), None
for Y in grids[:SOUNDINGS]:
    estimate, state = tracker.step(Y, P, state, NOISE_VAR, subcarriers=frequencies, missing=idle)
assert state is not None
forecast = tracker.predict(state, AHEAD).channel[-1]  # [subcarrier, rx, user]


def errors(found: np.ndarray, truth: np.ndarray) -> str:
    """Each user's, in dB."""
    ratios = np.linalg.norm(found - truth, axis=(0, 1)) / np.linalg.norm(truth, axis=(0, 1))
    return " ".join(f"{20 * np.log10(ratio):.1f}" for ratio in ratios)


print(f"Each user's error: {errors(estimate.channel, H[SOUNDINGS - 1])} dB")
print(f"The same estimate, {AHEAD} soundings later: {errors(estimate.channel, H[-1])} dB")
print(f"The forecast for that sounding: {errors(forecast, H[-1])} dB")
