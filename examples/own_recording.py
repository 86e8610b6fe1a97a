"""Track a recording of your own: python examples/own_recording.py [FILE.npz]"""

import sys
from pathlib import Path

import numpy as np

from unfolded_bdd import load_tracker

recording = np.load(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("drive.npz"))
Y = recording["Y"]  # received pilots, [time, subcarrier, rx, pilot]
P = recording["P"]  # sent pilots, [tx, pilot]

# Without a noise variance the tracker finds it.
tracker = load_tracker("wideband")
estimate = tracker(Y, P, recording.get("noise_var"), subcarriers=recording["subcarriers"])

power = np.mean(abs(estimate.channel) ** 2)
print(f"Expected error: {10 * np.log10(estimate.error_variance.mean() / power):.1f} dB")
if "H" in recording:
    error = np.mean(abs(estimate.channel - recording["H"]) ** 2)
    print(f"True error: {10 * np.log10(error / power):.1f} dB")
