"""Sionna's PUSCH receiver with its own estimator and with ours. It needs the `sionna` extra."""

import torch
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter

from unfolded_bdd.sionna import TrackingEstimator

BATCH, SLOTS, CARRIER_HZ, SNR_DB = 4, 12, 3.5e9, 1
config.seed = 1
transmitter = PUSCHTransmitter(PUSCHConfig())
grid = transmitter.resource_grid

receivers = {
    "Least squares": PUSCHReceiver(transmitter),
    "Tracking": PUSCHReceiver(transmitter, channel_estimator=TrackingEstimator(grid)),
}

# One long draw, cut into slots: the tracker gains most when the channel continues.
terminal = AntennaArray(1, 1, "single", "V", "omni", CARRIER_HZ)
station = AntennaArray(1, 4, "dual", "cross", "38.901", CARRIER_HZ)
model = CDL("C", 200e-9, CARRIER_HZ, terminal, station, "uplink", min_speed=3.0, max_speed=3.0)
gains, delays = model(BATCH, SLOTS * grid.num_ofdm_symbols, 1 / grid.ofdm_symbol_duration)
frequencies = subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
channel = cir_to_ofdm_channel(frequencies, gains, delays, normalize=True)

no, errors = torch.tensor(10 ** (-SNR_DB / 10)), dict.fromkeys(receivers, 0)
for h in channel.split(grid.num_ofdm_symbols, dim=-2):
    x, bits = transmitter(BATCH)
    y = ApplyOFDMChannel()(x, h, no)
    for name, receiver in receivers.items():
        errors[name] += int((receiver(y, no) != bits).any(-1).sum())

for name, count in errors.items():
    print(f"{name}: {count} errors in {BATCH * SLOTS} blocks")
