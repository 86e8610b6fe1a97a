"""Write the two files that docs/site.md starts from: python examples/site_soundings.py

A made-up site has 12 places with three paths each. A station sounds 2 x 32 antennas with 16 pilots.
soundings.npz has only what a receiver sees. today.npz also has the true channels, to score with.
"""

from typing import Any

import numpy as np

rng = np.random.default_rng(0)
angles = rng.uniform(-np.pi, np.pi, (2, 12, 3, 1))  # [side, place, path, 1]


def normal(*shape: int) -> np.ndarray:
    """CN(0, 1)."""
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def soundings(count: int) -> dict[str, Any]:
    """One block at each of `count` random places, at 15 dB SNR."""
    rx, tx = angles[:, rng.integers(12, size=count)]
    steering = np.exp(1j * rx * np.arange(2)), np.exp(1j * tx * np.arange(32))
    H = np.einsum("np,npr,npt->nrt", normal(count, 3), *steering)[:, None] / 3**0.5
    P = 1j ** rng.integers(4, size=(count, 1, 32, 16)) / 32**0.5
    return {"Y": H @ P + 0.03**0.5 * normal(count, 1, 2, 16), "P": P, "noise_var": 0.03, "H": H}


past = soundings(1000)
np.savez("soundings.npz", Y=past["Y"], P=past["P"], noise_var=past["noise_var"])
np.savez("today.npz", **soundings(100))
