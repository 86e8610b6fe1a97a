"""The wideband filter and its forecaster, behind the interface that all trackers share."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.errors import require
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import ONE_SUBCARRIER, Frequencies, Inputs
from unfolded_bdd.frontend.method import Prediction, Update
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.tracker import Stage, Tracker
from unfolded_bdd.inference.forecast.forecaster import Forecaster
from unfolded_bdd.inference.gaussian import NoiseEvidence
from unfolded_bdd.inference.wideband.acquisition import Acquisition
from unfolded_bdd.inference.wideband.band import band_of
from unfolded_bdd.inference.wideband.conditions import Link, Sounding
from unfolded_bdd.inference.wideband.filter import AtomPrior, Filtered, WidebandFilter
from unfolded_bdd.inference.wideband.grid import delay_grid
from unfolded_bdd.inference.wideband.maps import BEAM, DELAY, per_user
from unfolded_bdd.inference.wideband.memory import Memory
from unfolded_bdd.inference.wideband.placement import Range
from unfolded_bdd.inference.wideband.resolution import Resolution, triangle_sums
from unfolded_bdd.inference.wideband.window import Window
from unfolded_bdd.numerics.branches import Work, needs, needs_host
from unfolded_bdd.numerics.running import count_up
from unfolded_bdd.trackers.wideband import forecasts
from unfolded_bdd.trackers.wideband.groups import Group, in_order, of_trials, regroup, restarted
from unfolded_bdd.trackers.wideband.link import (
    Found,
    continued,
    link_of,
    measured,
    nulls_of,
    resolutions,
    sounding_of,
)
from unfolded_bdd.trackers.wideband.options import WidebandOptions

_SAME_BAND = 1e-2  # of the spacing: rounding in a caller's frequencies is not another band


class WidebandMemory(NamedTuple):
    """The band, and the filters of the trials."""

    frequencies: Tensor  # [trial, subcarrier], as in `DelayGrid`
    groups: tuple[Group, ...]
    found: Found = ()  # by each trial's last observed block

    @staticmethod
    def unsaved() -> tuple[str, ...]:
        """See io/states.py."""
        return ("found",)


class Predicted(NamedTuple):
    """One group before its update."""

    group: Group
    link: Link
    sounding: Sounding
    prior: AtomPrior
    found: list[Resolution]  # what each trial's pilots resolve


class Wideband(Tracker[WidebandOptions, WidebandMemory]):
    """Runs each group's filter, and the forecaster for missing blocks."""

    corrects_noise = whitens = timed = compiles = True
    usual_work = Work.NONE
    stages = (
        Stage("forecast", "forecaster", "history"),
        Stage("acquisition", "acquisition", "acquisition_layers"),
    )

    def __init__(self, options: WidebandOptions) -> None:
        super().__init__(options)
        self.filter = WidebandFilter(options.window)
        self.forecaster = Forecaster() if options.history else None
        layers = options.acquisition_layers
        self.acquisition = Acquisition(layers) if layers else None

    def hinted(self, rx_array: Sequence[int] | None, tx_array: Sequence[int] | None) -> "Wideband":
        own = self.options
        return self._with(rx_array=own.rx_array or rx_array, tx_array=own.tx_array or tx_array)

    def for_first_noise(self) -> "Wideband":
        """The filter alone assesses the noise."""
        return self._with(acquisition_layers=0)

    def without_forecaster(self) -> "Wideband":
        return self._with(history=0)

    def _with(self, **options: Any) -> "Wideband":
        other = copy.copy(self)
        other.options = replace(self.options, **options)
        return other

    def memory_layout(self) -> tuple[int, ...]:
        options = self.options
        hints = *(options.rx_array or ()), 0, *(options.tx_array or ())
        return options.shifts, options.window, *hints

    def work(self, inputs: Inputs) -> int:
        entries = inputs.received.shape[-2] * inputs.pilots.shape[-2]
        return self.options.shifts * len(inputs.subcarriers or ONE_SUBCARRIER) * entries

    def evident_work(self, inputs: Inputs) -> Work:
        lost = any(map(all, inputs.missing.reshape(len(inputs.missing), -1).tolist()))
        gap = Work.GAP if self.options.history else Work.NONE
        return Work.SEARCH | gap if lost else Work.NONE

    def fit_state(self, state: State[WidebandMemory], inputs: Inputs) -> State[WidebandMemory]:
        fitted = super().fit_state(state, inputs)
        known = fitted.memory.frequencies
        band = _frequencies(inputs.subcarriers or ONE_SUBCARRIER, inputs.received)
        same = known.shape[1:] == band.shape and known.dist(band, math.inf) < _SAME_BAND
        require(same, "state is for other subcarriers; mark those without pilots as missing")
        if fitted is state:
            return state
        groups = tuple(group._replace(fitted=None) for group in fitted.memory.groups)
        return fitted._replace(memory=fitted.memory._replace(groups=groups))

    def initial_memory(self, block: Block) -> WidebandMemory:
        frequencies = _frequencies(block.subcarriers, block.received)
        return WidebandMemory(frequencies.expand(len(block.unit), -1), ())

    def restart(
        self, fresh: Tensor, initial: WidebandMemory, memory: WidebandMemory
    ) -> WidebandMemory:
        """`regroup` begins the filter of any trial that has observed nothing."""
        return memory

    def begun(self, block: Block, memory: WidebandMemory, sounded: Tensor) -> WidebandMemory:
        groups = self._regroup(block, memory, resolutions(block))
        roomy = (own._replace(kept=sounded.to(own.kept).expand_as(own.kept)) for own in groups)
        return memory._replace(groups=tuple(roomy))

    def _regroup(
        self, block: Block, memory: WidebandMemory, found: Sequence[Resolution]
    ) -> list[Group]:
        widest = Range.of(self.options.delay_range, band_of(block.subcarriers)).width()
        wanted = [own._replace(width=min(own.width, widest)) for own in found]

        def begin(trials: tuple[int, ...], tracked: Resolution, kept: Tensor) -> Memory:
            return self._begin(of_trials(block, trials), [found[t] for t in trials], tracked, kept)

        return regroup(memory.groups, block, wanted, begin)

    def predict_block(self, block: Block, memory: WidebandMemory) -> Prediction:
        found, predicted, parts = resolutions(block, memory.found), [], []
        groups = self._regroup(block, memory, found)
        for group in groups:
            own, users = of_trials(block, group.trials), group.resolution.users
            predicted.append(self._predict(own, group, [found[trial] for trial in group.trials]))
            _, link, _, prior, _ = predicted[-1]
            variance = prior.variance().detach().sum(DELAY, keepdim=True).mean(BEAM)
            variance = per_user(variance, users).mean(3, keepdim=True)
            separates = torch.full_like(own.observed, users > 1)
            parts.append((link.layout.join(prior.per_antenna())[:, :, 0], variance, separates))
        channel, variance, separates = in_order(parts, groups)
        return Prediction(channel, variance, predicted, separates)

    def _begin(
        self, block: Block, found: list[Resolution], tracked: Resolution, kept: Tensor
    ) -> Memory:
        link = link_of(block, self.options, tracked, kept)
        sounding = sounding_of(block, found, tracked)
        return self.filter.begin(measured(block, link), sounding, link, self.options.shifts)

    def _predict(self, block: Block, group: Group, found: list[Resolution]) -> Predicted:
        link = link_of(block, self.options, group.resolution, group.kept[0])
        link = continued(link, group.filter, group.blocks)
        sounding = sounding_of(block, found, group.resolution)
        prior = self.filter.predict(group.filter, sounding.observed, link)
        return Predicted(group, link, sounding, prior, found)

    def nearby(
        self, values: Tensor, block: Block, prior: list[Predicted], reach: int = 1
    ) -> Tensor:
        band, groups, parts = band_of(block.subcarriers), [own.group for own in prior], []
        for group in groups:
            own = (
                values if group.trials == tuple(range(len(values))) else values[list(group.trials)]
            )
            parts.append(
                (triangle_sums(band, own, max(round(1 / (group.resolution.width or 1)), reach)),)
            )
        return in_order(parts, groups)[0]

    def update_block(
        self, block: Block, memory: WidebandMemory, prior: list[Predicted]
    ) -> Update[WidebandMemory]:
        updates = (self._update(of_trials(block, own.group.trials), own) for own in prior)
        groups, parts = zip(*updates, strict=True)
        channel, variance, layers, noise_ratio, covered, overflows = in_order(parts, groups)
        found = {t: x for own in prior for t, x in zip(own.group.trials, own.found, strict=True)}
        memory = memory._replace(groups=groups, found=tuple(found[t] for t in sorted(found)))
        evidence, level = None, block.level
        if not block.known_noise:
            evidence = NoiseEvidence(noise_ratio * block.samples, block.samples)
        parameters = {"power": level.power * level.scale.square()}
        return Update(
            channel, variance, memory, parameters, layers, evidence, (), covered, overflows
        )

    def _update(self, block: Block, predicted: Predicted) -> tuple[Group, tuple[Tensor, ...]]:
        """One group's new memory, and its part of the `Update`."""
        window, users = measured(block, predicted.link), predicted.link.layout.users
        filtered = self._filter(block, window, predicted)
        if needs_host(lost := per_user(filtered.lost, users).all(3).flatten()):
            group, found = predicted.group, predicted.found
            first = self._begin(block, found, group.resolution, group.kept[0])
            predicted = self._predict(block, restarted(group, lost.tolist(), first), found)
            filtered = self._filter(block, window, predicted)
        group, link, sounding, *_ = predicted
        observed = sounding.observed
        past, fitted = group.past, None
        if self.forecaster is not None and self.options.history:
            elapsed, places = group.filter.conditions.gap + link.elapsed(), self.options.history
            past = forecasts.with_block(past, places, window, link, filtered, elapsed)
            if needs(Work.GAP, ~observed):
                filtered, fitted = forecasts.with_forecast(
                    self.forecaster, past, group.fitted, ~observed, link, filtered
                )

        seen, noise_ratio = per_user(observed, users), per_user(filtered.noise_ratio, users)
        part = (
            link.layout.join(filtered.channel)[:, :, 0],
            per_user(filtered.variance, users),
            per_user(filtered.layers, users).amax(3, keepdim=True).to(noise_ratio.dtype),
            (noise_ratio * seen).sum(3, keepdim=True) / seen.sum(3, keepdim=True).clamp_min(1),
            sounding.covered.view(-1, users, 1, len(block.subcarriers)).transpose(1, 3),
            per_user(filtered.overflows, users).any(3, keepdim=True),
        )
        blocks = count_up(group.blocks, observed)
        return group._replace(blocks=blocks, filter=filtered.memory, past=past, fitted=fitted), part

    def _filter(self, block: Block, window: Window, predicted: Predicted) -> Filtered:
        _, link, sounding, prior, _ = predicted
        acquisition = self.acquisition if self.options.acquisition_layers else None
        filtered: Filtered = self.filter(
            window, sounding, prior, link, nulls_of(block), acquisition
        )
        return filtered


def _frequencies(subcarriers: Frequencies, like: Tensor) -> Tensor:
    return delay_grid(subcarriers, 1.0, like.dtype.to_real(), like.device).frequencies
