"""Send simulated pilots through channels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_bdd.channel import pilots
from unfolded_bdd.channel.impairments import interference
from unfolded_bdd.data.recorded import Channel
from unfolded_bdd.data.settings import DataSettings, draw, generator
from unfolded_bdd.errors import require
from unfolded_bdd.inference.quantiser import BEST_STEP, quantise
from unfolded_bdd.io.files import require_size


class Batch(NamedTuple):
    """Trials in the layout that trackers take."""

    Y: Tensor
    P: Tensor  # with axes of length 1 where the pilots stay the same
    H: Tensor
    noise_var: Tensor  # [trial, 1], float64
    truth: Tensor  # [trial, time, 4]: the BDD parameters, or NaN
    trial: Tensor  # index within the split
    missing: Tensor | None = None
    subcarriers: list[float] | None = None
    rx_array: list[int] | None = None  # the hints that a user could give
    tx_array: list[int] | None = None
    # Without true channels: the pilots that were held out of P. H is then what they have received.
    withheld: Tensor | None = None
    times: Tensor | None = None  # [time], if they are uneven

    def extras(self) -> dict[str, Any]:
        """The keyword arguments that a tracker needs for this batch, and no others."""
        named = {"missing": self.missing, "subcarriers": self.subcarriers, "times": self.times}
        return {name: value for name, value in named.items() if value is not None}


def sound(
    channels: Sequence[Channel],
    trials: Sequence[int],
    settings: DataSettings,
    key: tuple[object, ...],
    subcarriers: np.ndarray | None = None,
) -> Batch:
    """The pilot count, its repetition and the pattern are drawn per batch; the rest per trial."""
    rng = generator(*key, trials[0], "batch")
    count, fixed = draw(settings.pilots, rng), draw(settings.fixed_pilots, rng)
    condition, pattern = draw(settings.condition, rng), draw(settings.pattern, rng)
    blocks, *band, rx, tx = channels[0].values.shape
    require(band or pattern not in pilots.BAND_PATTERNS, f"the pattern {pattern} needs subcarriers")
    comb, offset = (round(draw(value, rng)) for value in (settings.comb, settings.comb_offset))
    comb, shifted = pilots.COMBS.get(pattern, comb), draw(settings.cyclic_shifts, rng)
    require(band or (comb == 1 and not shifted), "a comb and cyclic shifts need subcarriers")
    require(not (shifted and pattern in pilots.CYCLES), f"cyclic shifts cannot go with {pattern}")
    own_tx = tx // settings.users  # the SNR is that of one user at 0 dB

    def pilots_for(rng: np.random.Generator) -> np.ndarray:
        lead = (blocks, *band) if count is not None and not fixed else (1,) * (1 + len(band))
        if pattern in pilots.CYCLES:
            cycle = pilots.cycling_pilots(blocks, tx, round(count or 1), pattern == "sweep")
            return cycle[:, None] if band else cycle
        if shifted:
            return pilots.shifted_pilots(rng, 1 if fixed else blocks, band[0], tx, comb)
        if count is None:
            return pilots.port_pilots(tx).reshape(*lead, tx, tx)
        require_size("the pilots", (len(trials), *lead, tx, round(count)))
        return pilots.draw_pilots(rng, lead, tx, round(count), condition)

    rows = []
    for channel, trial in zip(channels, trials, strict=True):
        rng = generator(*key, trial, "sounding")
        noise_var = pilots.noise_variance(channel.power, own_tx, draw(settings.snr_db, rng))
        sent = pilots_for(rng)
        require_size("the received pilots", (len(trials), blocks, *band, rx, sent.shape[-1]))
        received = pilots.receive(rng, channel.values, sent, noise_var)
        missing = pilots.lost_blocks(rng, blocks, draw(settings.lost, rng))
        if band:
            missing = missing[:, None] | ~pilots.sounded_subcarriers(
                pattern, blocks, band[0], comb, offset
            )
        if channel.missing is not None:
            missing = missing | channel.missing
        if (sir_db := draw(settings.sir_db, rng)) is not None:
            array = (settings.rx_array or [rx]) if draw(settings.directional, rng) else None
            power = pilots.noise_variance(channel.power, own_tx, sir_db)
            jammed = received[settings.interference_from :]
            for _ in range(settings.interferers):
                share = power / settings.interferers
                jammed += share**0.5 * interference(rng, jammed.shape, array)
        if settings.adc_bits and received[~missing].any():  # the gain is set once for the trial
            step = BEST_STEP[settings.adc_bits] * np.sqrt(np.mean(abs(received[~missing]) ** 2) / 2)
            received = quantise(torch.from_numpy(received), step, settings.adc_bits).numpy()
        received[missing] = 0
        arrays = (a.astype(np.complex64) for a in (received, sent, channel.values))
        rows.append((*arrays, [noise_var], channel.truth, trial, missing))
    Y, P, H, noise, truth, index, gaps = (
        torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True)
    )
    tx_array = settings.tx_array if settings.users == 1 else None
    hints = [None, None] if settings.shuffled else [settings.rx_array, tx_array]
    frequencies = None if subcarriers is None else subcarriers.tolist()
    return Batch(Y, P, H, noise, truth, index, gaps if gaps.any() else None, frequencies, *hints)
