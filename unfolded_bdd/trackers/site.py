"""`site`: a prior that is fitted to one site, beside the generic tracker for its sizes.

A first block that fits the prior gets the site's exact posterior mean. Otherwise the two estimates
are mixed. If both variances are true, the site's best weight follows from their distance D:

    weight = (generic variance - site's variance + D) / 2 D.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_bdd.errors import require, require_count
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.method import Prediction, Update
from unfolded_bdd.frontend.options import Options, array_shape
from unfolded_bdd.frontend.pilots import Pilots
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.site import tracking
from unfolded_bdd.inference.site.posterior import sounding_of
from unfolded_bdd.inference.site.prior import Prior, white_prior
from unfolded_bdd.inference.site.tracking import Run
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import choose, leaves, map_tensors
from unfolded_bdd.trackers.adaptive import Adaptive, AdaptiveMemory, AdaptiveOptions
from unfolded_bdd.trackers.wideband.options import WidebandOptions
from unfolded_bdd.trackers.wideband.tracker import Wideband, WidebandMemory

AWAY = "the blocks do not fit the site's prior, so the generic tracker serves them"
_CONVINCED = 15  # nepers of evidence for another site
_ODD_PLACES = 0.1  # share of a batch that may show as much at home
_SAME_POWER = 3  # standard deviations within which a channel may have the site's usual power
_STORED = "log_weights", "tones", "rx", "tx", "variance", "drift"


@dataclass(frozen=True, kw_only=True)
class SiteOptions(Options):
    """Options of `site`. Training sets all but `synchronise` from its data."""

    rx: int = 1
    tx: int = 1
    subcarriers: Sequence[float] | None = None
    rx_array: Sequence[int] | None = None  # the hints for `wideband`
    tx_array: Sequence[int] | None = None
    history: int = 0  # as in `wideband`
    acquisition_layers: int = 0
    synchronise: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("rx", "tx"):
            require_count(name, getattr(self, name))
            if (shape := getattr(self, f"{name}_array")) is not None:
                object.__setattr__(self, f"{name}_array", array_shape(f"{name}_array", shape))
        if self.subcarriers is not None:
            object.__setattr__(self, "subcarriers", tuple(map(float, self.subcarriers)))

    def shape(self) -> tuple[int, int, int]:
        """Of one block's channel."""
        return len(self.subcarriers or (0,)), self.rx, self.tx


class StoredPrior(nn.Module):
    """Its size is that of the weights that it is given."""

    power: Tensor  # mean and standard deviation of ln(physical power of the site's channels)

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.register_buffer("power", torch.tensor([0.0, 100.0]))
        self.keep(white_prior(shape))
        self.register_load_state_dict_pre_hook(_resized)

    def keep(self, prior: Prior) -> None:
        """In single precision, and complex numbers as pairs, so that `to` cannot harm them."""
        for name, values in zip(_STORED, leaves(prior), strict=True):
            values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
            self.register_buffer(name, values.float().contiguous())

    def logged(self) -> dict[str, Tensor]:
        """Its size."""
        return {"components": torch.tensor(self.get_buffer("log_weights").numel())}

    def forward(self) -> Prior:
        """In double precision."""
        weights, *bases, variance, drift = (self.get_buffer(name).double() for name in _STORED)
        vectors = tuple(map(torch.view_as_complex, bases))
        return Prior(weights, vectors, variance, torch.view_as_complex(drift))


class SiteMemory(NamedTuple):
    """The site's filters, their weight in the last block, and the one generic tracker's memory."""

    run: Run
    weight: Tensor  # [trial, 1, 1, 1]
    narrow: AdaptiveMemory | None
    band: WidebandMemory | None


class _Predicted(NamedTuple):
    prior: Prior
    last: Run
    run: Run
    power: Tensor
    generic: Any


class Site(Tracker[SiteOptions, SiteMemory]):
    """The generic tracker is `wideband` for several subcarriers, and else `adaptive`."""

    corrects_noise = True

    def __init__(self, options: SiteOptions) -> None:
        super().__init__(options)
        self.prior, self.noise_only = StoredPrior(options.shape()), False
        names = "rx_array", "tx_array", "history", "acquisition_layers"
        self.generic: Tracker = (
            Wideband(WidebandOptions(**{name: getattr(options, name) for name in names}))
            if options.shape()[0] > 1
            else Adaptive(AdaptiveOptions())
        )
        for name in ("per_subcarrier", "timed", "whitens"):
            setattr(self, name, getattr(self.generic, name))

    def check(self, *arguments: Any, **named: Any) -> tuple[Inputs, bool]:
        inputs, batched = super().check(*arguments, **named)
        fitted, band = self.options.shape(), inputs.subcarriers or (0.0,)
        given = len(band), inputs.received.shape[-2], inputs.pilots.shape[-2]
        require(
            given == fitted,
            f"the site's prior is for (subcarriers, rx, tx) = {fitted}, and the input has {given}",
        )
        require(
            np.allclose(_pattern(band), _pattern(self.options.subcarriers or band), 0, 1e-3),
            "the site's prior is for subcarriers in another order, or with other gaps",
        )
        return inputs, batched

    def memory_layout(self) -> tuple[int, ...]:
        return self.prior.get_buffer("log_weights").numel(), *self.generic.memory_layout()

    def work(self, inputs: Inputs) -> int:
        samples = inputs.received.shape[-1] * self.options.shape()[0]
        return self.generic.work(inputs) + self.prior.get_buffer("variance").numel() * samples

    def prepare_pilots(self, pilots: Pilots, lead: tuple[int, ...]) -> Any:
        return self.generic.prepare_pilots(pilots, lead)

    def for_first_noise(self) -> "Site":
        other = copy.copy(self)
        other.noise_only = True
        return other

    def nearby(self, values: Tensor, block: Block, prior: _Predicted, reach: int = 1) -> Tensor:
        return self.generic.nearby(values, block, prior.generic, reach)

    def initial_memory(self, block: Block) -> SiteMemory:
        run = tracking.first_run(self.prior(), len(block.unit))
        return self._memory(run, 0 * block.unit, self.generic.initial_memory(block))

    def restart(self, fresh: Tensor, initial: SiteMemory, memory: SiteMemory) -> SiteMemory:
        run, weight = choose(fresh, initial[:2], memory[:2])
        generic = self.generic.restart(fresh, *(x.narrow or x.band for x in (initial, memory)))
        return self._memory(run, weight, generic)

    def predict_block(self, block: Block, memory: SiteMemory) -> Prediction:
        generic = self.generic.predict_block(block, memory.narrow or memory.band)
        prior, last, power = self.prior(), _in(torch.double, memory.run), self._power(block)
        run = tracking.predict(prior, last, power, block.level.blocks > 0)
        own = _in(block.unit.dtype, tracking.moments(Gaussian(*run[:2]), prior.bases, run[2]))
        mean = generic.channel + (own.mean - generic.channel) * memory.weight
        variance = generic.variance.lerp(own.variance, memory.weight)
        predicted = _Predicted(prior, last, run, power, generic.prior)
        return Prediction(mean, variance, predicted, generic.separates)

    def update_block(self, block: Block, memory: SiteMemory, prior: _Predicted) -> Update:
        method = self.generic.for_first_noise() if self.noise_only else self.generic
        generic = method.update_block(block, memory.narrow or memory.band, prior.generic)
        if self.noise_only:
            return generic
        noise_var = block.white_noise() + (block.all_noise() - block.mean(block.white_noise()))
        sounding = sounding_of(block.received, block.pilots.matrix, block.present / noise_var)
        found = tracking.update(prior.prior, prior.last, prior.run, sounding, prior.power)
        run, own, (at_home, away) = _in(block.unit.dtype, found)
        run = run._replace(doubt=run.doubt.where(block.observed.flatten(), memory.run.doubt))
        if (run.doubt > _CONVINCED).float().mean() > _ODD_PLACES:
            self.warn_once(AWAY)

        change = own.mean - generic.channel
        distance = abs2(change).mean((1, 2, 3), keepdim=True) + TINY
        advantage = (generic.variance.mean((1, 2, 3), keepdim=True) - own.variance) / distance
        exact = at_home * (block.level.blocks == 0)
        # Twice the formula's slope, so that a variance that is somewhat off costs little.
        weight = (1 / 2 + advantage).clamp(0, 1).maximum(exact)
        weight = weight * (1 - away).where(block.observed, memory.weight > 0)
        variance = generic.variance.lerp(own.variance, weight)
        return generic._replace(
            channel=generic.channel + change * weight,
            variance=(variance - weight * (1 - weight) * distance).maximum(variance / 2),
            memory=self._memory(run, weight, generic.memory),
            parameters={"site_weight": weight},
            early_channels=(),
            exact=exact,
        )

    def _memory(self, run: Run, weight: Tensor, generic: Any) -> SiteMemory:
        narrow, band = (generic, None) if self.per_subcarrier else (None, generic)
        return SiteMemory(_in(weight.dtype, run), weight, narrow, band)

    def _power(self, block: Block) -> Tensor:
        """In the unit: as measured, and drawn toward the site's usual power if that may be it."""
        level, (usual, spread) = block.level, self.prior.power.double()
        tx, count = block.pilots.matrix.shape[2:]
        error = (1 + block.all_noise() / level.power).square() / block.samples
        error = (error + (count < tx) / count) / (1 + level.blocks.clamp(max=4))
        off = usual - level.power.double().log() - 2 * level.scale.double().log()
        share = error / (error + spread**2) * (off**2 < _SAME_POWER**2 * (error + spread**2))
        return level.power * (share * off).exp()


def _pattern(subcarriers: Sequence[float]) -> np.ndarray:
    """Their places in the band, whatever their unit."""
    return np.subtract(subcarriers, min(subcarriers)) / (np.ptp(subcarriers) or 1)


def _in(real: torch.dtype, tree: Any) -> Any:
    return map_tensors(lambda x: x.to(real.to_complex() if x.is_complex() else real), tree)


def _resized(module: nn.Module, weights: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if (given := weights.get(f"{prefix}log_weights")) is None:
        return
    for name in _STORED:
        old = module.get_buffer(name)
        module.register_buffer(name, old.new_zeros(1, given.shape[1], *old.shape[2:]))
