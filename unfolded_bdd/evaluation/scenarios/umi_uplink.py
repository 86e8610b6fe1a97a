"""The link of Sionna Bench's `mimo_ofdm_chest` task, built from its description.

Four users with one antenna each send a slot to a 4 x 4 panel over a 38.901 UMi channel. Importing
this module needs Sionna.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.channel.bdd import complex_normal

with torch.random.fork_rng(devices=[]):  # importing Sionna reseeds torch
    from sionna.phy import config, mapping, mimo, ofdm
    from sionna.phy.channel import gen_single_sector_topology, subcarrier_frequencies, tr38901
    from sionna.phy.fec import ldpc
    from sionna.phy.utils import ebnodb2no

USERS, PANEL, CODE_BLOCKS = 4, (4, 4), 3  # code blocks are per user and slot
_CARRIER_HZ, _SPEED_MPS = 2.6e9, 3 / 3.6
_SYMBOLS, _SUBCARRIERS, _SPACING_HZ, _PREFIX, _PILOT_SYMBOLS = 14, 624, 15e3, 44, [2, 11]
_BITS_PER_SYMBOL, _RATE = 4, 0.6
_ITERATIONS = (3, 3, 4, 10)  # of the decoder's 20; a block that is right after a part stops there


class Slot(NamedTuple):
    """A batch of drops, in Sionna's shapes."""

    bits: Tensor  # [drop, user, 1, code block, bit]
    h: Tensor  # [drop, 1, antenna, user, 1, symbol, subcarrier]
    y: Tensor  # [drop, 1, antenna, symbol, subcarrier]


class UmiUplink:
    """Transmitter, channel and receiver. It uses Sionna's global generator, and reseeds it."""

    def __init__(self) -> None:
        config.seed = 0  # of the pilots
        self.grid = ofdm.ResourceGrid(
            _SYMBOLS,
            _SUBCARRIERS,
            _SPACING_HZ,
            num_tx=USERS,
            cyclic_prefix_length=_PREFIX,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=_PILOT_SYMBOLS,
            device="cpu",
        )
        length = int(self.grid.num_data_symbols) * _BITS_PER_SYMBOL // CODE_BLOCKS
        self._encoder = ldpc.LDPC5GEncoder(
            round(_RATE * length), length, _BITS_PER_SYMBOL, device="cpu"
        )
        self._decoder = ldpc.LDPC5GDecoder(self._encoder, return_state=True, device="cpu")
        self._mapper = mapping.Mapper("qam", _BITS_PER_SYMBOL, device="cpu")
        self._to_grid = ofdm.ResourceGridMapper(self.grid, device="cpu")
        self._detector = ofdm.LinearDetector(
            "lmmse",
            "bit",
            "maxlog",
            self.grid,
            mimo.StreamManagement(np.ones((1, USERS), int), 1),
            "qam",
            _BITS_PER_SYMBOL,
            device="cpu",
        )
        self._model = tr38901.UMi(
            _CARRIER_HZ,
            "low",
            tr38901.Antenna("single", "V", "omni", _CARRIER_HZ, device="cpu"),
            tr38901.AntennaArray(*PANEL, "single", "V", "38.901", _CARRIER_HZ, device="cpu"),
            "uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            spec_version="19.2",
            device="cpu",
        )

    def least_squares(self) -> ofdm.BaseChannelEstimator:
        """With linear interpolation."""
        return ofdm.LSChannelEstimator(self.grid, "lin", device="cpu")

    def noise_var(self, ebno_db: float) -> Tensor:
        """Per antenna and resource element."""
        return torch.as_tensor(ebnodb2no(ebno_db, _BITS_PER_SYMBOL, _RATE, self.grid, device="cpu"))

    def send(self, drops: int, noise_var: Tensor, rng: np.random.Generator) -> Slot:
        """One slot of each of these new drops. The channel is not normalised."""
        h = self._channel(drops, int(rng.integers(2**32)))
        size = drops, USERS, 1, CODE_BLOCKS, self._encoder.k
        bits = torch.from_numpy(rng.integers(2, size=size)).float()
        sent = self._to_grid(self._mapper(self._encoder(bits).flatten(3)))
        y = (h * sent[:, None, None]).sum((3, 4))
        noise = torch.from_numpy(complex_normal(rng, y.shape)).to(y)
        return Slot(bits, h, y + noise_var.sqrt() * noise)

    def block_errors(self, slot: Slot, h_hat: Tensor, err_var: Tensor, noise_var: Tensor) -> Tensor:
        """[drop]: the code blocks that are decoded wrongly with this estimate."""
        llrs = self._detector(slot.y, h_hat, err_var, noise_var).unflatten(3, (CODE_BLOCKS, -1))
        drops = zip(llrs.flatten(1, 3), slot.bits.flatten(1, 3), strict=True)
        return torch.tensor([self._failures(*drop) for drop in drops])

    def _failures(self, llrs: Tensor, bits: Tensor) -> int:
        messages = None
        for iterations in _ITERATIONS:
            decoded, messages = self._decoder(llrs, num_iter=iterations, msg_v2c=messages)
            wrong = (decoded != bits).any(1)
            llrs, bits, messages = llrs[wrong], bits[wrong], messages[wrong]
            if not wrong.any():
                break
        return len(bits)

    def _channel(self, drops: int, seed: int) -> Tensor:
        config.seed = seed
        speeds = {"min_ut_velocity": _SPEED_MPS, "max_ut_velocity": _SPEED_MPS}
        topology = gen_single_sector_topology(drops, USERS, "umi", **speeds, device="cpu")
        self._model.set_topology(*topology)
        gains, delays = self._model(_SYMBOLS, 1 / self.grid.ofdm_symbol_duration)
        frequencies = subcarrier_frequencies(_SUBCARRIERS, _SPACING_HZ, device="cpu")
        responses = torch.exp(-2j * math.pi * delays[..., None] * frequencies)
        return torch.einsum("dramtps,drmpk->dramtsk", gains, responses)
