"""The subcarriers of 802.11 frames, by their numbers from the centre of the frame's band."""

import numpy as np
import scipy.special

SPACING = 312.5e3  # Hz between the subcarriers of 802.11a, n and ac; those of ax are a quarter
BINS = 64  # of that spacing in 20 MHz
_OVERSAMPLING, _SAMPLE = 4, 100  # the delay profile that tells a rotation, and its packets


def _mirrored(*numbers: int | slice) -> np.ndarray:
    return np.r_[-np.r_[numbers][::-1], np.r_[numbers]]


def _doubled(tones: np.ndarray, centre: int) -> np.ndarray:
    return np.r_[tones - centre, tones + centre]


# Those that carry a training symbol, and the pilots among them, by the bandwidth in MHz.
LEGACY = _mirrored(slice(1, 27))
HT = {20: _mirrored(slice(1, 29)), 40: _mirrored(slice(2, 59)), 80: _mirrored(slice(2, 123))}
HE = {20: HT[80], 40: _mirrored(slice(3, 245)), 80: _mirrored(slice(3, 501))}
HT_PILOTS = {20: _mirrored(7, 21), 40: _mirrored(11, 25, 53), 80: _mirrored(11, 39, 75, 103)}
HE_PILOTS = {
    20: _mirrored(22, 48, 90, 116),
    40: _mirrored(10, 36, 78, 104, 144, 170, 212, 238),
    80: _mirrored(24, 92, 158, 226, 266, 334, 400, 468),
}
HT[160], HT_PILOTS[160] = _doubled(HT[80], 128), _doubled(HT_PILOTS[80], 128)
HE[160], HE_PILOTS[160] = _doubled(HE[80], 512), _doubled(HE_PILOTS[80], 512)
GROUPED = {20: np.r_[-28:-1:2, -1, 1:28:2, 28], 40: _mirrored(slice(2, 59, 4))}  # of the Intel 5300


def rotation(csi: np.ndarray, tones: np.ndarray) -> np.ndarray:
    """[tone]: the turns that 802.11 gives a wide frame's 20 MHz bands, if `csi` still has them.

    A step in phase smears the delay profile, so the most compact profile tells which it is.
    """
    bands = round(np.ptp(tones) / BINS)
    turned = {2: tones > 0, 4: tones >= -64, 8: ((tones >= -192) & (tones < 0)) | (tones >= 64)}
    if bands not in turned:
        return np.ones(len(tones))
    # A card that swaps the real and imaginary parts turns the other way.
    turns = (1, 1j, -1j) if bands == 2 else (1, -1)
    places = tones - tones[0]
    taper = np.hanning(places[-1] + 3)[places + 1, None, None]
    sample = csi[:: max(len(csi) // _SAMPLE, 1)] * taper

    def entropy(choice: np.ndarray) -> float:
        band = np.zeros((len(sample), _OVERSAMPLING * places[-1], *csi.shape[2:]), complex)
        band[:, places] = sample / choice[:, None, None]
        profile = (abs(np.fft.ifft(band, axis=1)) ** 2).sum((2, 3))
        return float(scipy.special.entr(profile / profile.sum(1, keepdims=True)).sum())

    return min((np.where(turned[bands], turn, 1) for turn in turns), key=entropy)
