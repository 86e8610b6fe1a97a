"""The base of a tracker of the whole band. A subclass is its filter."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from unfolded_bdd.errors import require
from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import ONE_SUBCARRIER, Frequencies, Inputs
from unfolded_bdd.frontend.method import Prediction, Update
from unfolded_bdd.frontend.records import State
from unfolded_bdd.frontend.tracker import Tracker
from unfolded_bdd.inference.gaussian import Gaussian, NoiseEvidence
from unfolded_bdd.inference.wideband.band import band_of
from unfolded_bdd.inference.wideband.conditions import Link, Sounding
from unfolded_bdd.inference.wideband.grid import delay_grid
from unfolded_bdd.inference.wideband.maps import per_user
from unfolded_bdd.inference.wideband.placement import Range
from unfolded_bdd.inference.wideband.resolution import Resolution, triangle_sums
from unfolded_bdd.inference.wideband.window import Window
from unfolded_bdd.numerics.branches import Work
from unfolded_bdd.numerics.running import count_up
from unfolded_bdd.trackers.band.groups import Filter, Group, in_order, of_trials, regroup
from unfolded_bdd.trackers.band.link import Found, link_of, measured, resolutions, sounding_of
from unfolded_bdd.trackers.band.options import BandOptions

_SAME_BAND = 1e-2  # of the spacing: rounding in a caller's frequencies is not another band


class BandMemory(NamedTuple, Generic[Filter]):
    """The band, and the filters of the trials."""

    frequencies: Tensor  # [trial, subcarrier], as in `DelayGrid`
    groups: tuple[Group[Filter], ...]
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
    found: list[Resolution]  # what each trial's pilots resolve
    channel: Gaussian  # as in `Updated`
    prior: Any  # the same in the filter's own terms


class Updated(NamedTuple):
    """One group after its update. All but the channel's mean have one value per row."""

    group: Group
    channel: Gaussian  # [row, subcarrier, 1, copy, antenna], in the order of `Layout.split`
    layers: Tensor  # how many ran
    noise_ratio: Tensor  # the noise that the block shows over the assumed
    overflows: Tensor  # the channel does not fit the delay window


OwnOptions = TypeVar("OwnOptions", bound=BandOptions)


class BandTracker(Tracker[OwnOptions, BandMemory[Filter]]):
    """Reads the pilots, and runs a filter for each group of trials that they set apart."""

    corrects_noise = whitens = timed = compiles = True
    usual_work = Work.NONE

    def begin_filter(self, first: Window, sounding: Sounding, link: Link) -> Filter:
        """The memory to start from. The `first` block is then predicted and taken in."""
        raise NotImplementedError

    def predict_filter(
        self, memory: Filter, sounding: Sounding, link: Link
    ) -> tuple[Gaussian, Any, Link]:
        """The `channel` and `prior` of `Predicted`, and the link that its update is to have."""
        raise NotImplementedError

    def update_filter(self, block: Block, predicted: Predicted) -> Updated:
        """Condition the prediction on a group's block."""
        raise NotImplementedError

    def hinted(self, rx_array: Sequence[int] | None, tx_array: Sequence[int] | None) -> Self:
        own = self.options
        return self.with_options(
            rx_array=own.rx_array or rx_array, tx_array=own.tx_array or tx_array
        )

    def with_options(self, **options: Any) -> Self:
        """This tracker, weights shared."""
        other = copy.copy(self)
        other.options = replace(self.options, **options)
        return other

    def memory_layout(self) -> tuple[int, ...]:
        return *(self.options.rx_array or ()), 0, *(self.options.tx_array or ())

    def work(self, inputs: Inputs) -> int:
        entries = inputs.received.shape[-2] * inputs.pilots.shape[-2]
        return self.options.atoms_per_cell() * len(inputs.subcarriers or ONE_SUBCARRIER) * entries

    def evident_work(self, inputs: Inputs) -> Work:
        lost = any(map(all, inputs.missing.reshape(len(inputs.missing), -1).tolist()))
        return Work.SEARCH if lost else Work.NONE

    def fit_state(self, state: State[BandMemory], inputs: Inputs) -> State[BandMemory]:
        fitted = super().fit_state(state, inputs)
        known = fitted.memory.frequencies
        band = _frequencies(inputs.subcarriers or ONE_SUBCARRIER, inputs.received)
        same = known.shape[1:] == band.shape and known.dist(band, math.inf) < _SAME_BAND
        require(same, "state is for other subcarriers; mark those without pilots as missing")
        if fitted is state:
            return state
        groups = tuple(group._replace(fitted=None) for group in fitted.memory.groups)
        return fitted._replace(memory=fitted.memory._replace(groups=groups))

    def initial_memory(self, block: Block) -> BandMemory:
        frequencies = _frequencies(block.subcarriers, block.received)
        return BandMemory(frequencies.expand(len(block.unit), -1), ())

    def restart(self, fresh: Tensor, initial: BandMemory, memory: BandMemory) -> BandMemory:
        """`regroup` begins the filter of any trial that has observed nothing."""
        return memory

    def begun(self, block: Block, memory: BandMemory, sounded: Tensor) -> BandMemory:
        groups = self._regroup(block, memory, resolutions(block))
        roomy = (own._replace(kept=sounded.to(own.kept).expand_as(own.kept)) for own in groups)
        return memory._replace(groups=tuple(roomy))

    def _regroup(
        self, block: Block, memory: BandMemory, found: Sequence[Resolution]
    ) -> list[Group]:
        widest = Range.of(self.options.delay_range, band_of(block.subcarriers)).width()
        wanted = [own._replace(width=min(own.width, widest)) for own in found]

        def begin(trials: tuple[int, ...], tracked: Resolution, kept: Tensor) -> Filter:
            return self._begin(of_trials(block, trials), [found[t] for t in trials], tracked, kept)

        return regroup(memory.groups, block, wanted, begin)

    def _begin(
        self, block: Block, found: list[Resolution], tracked: Resolution, kept: Tensor
    ) -> Filter:
        link = link_of(block, self.options, tracked, kept)
        return self.begin_filter(measured(block, link), sounding_of(block, found, tracked), link)

    def _predict(self, block: Block, group: Group, found: list[Resolution]) -> Predicted:
        link = link_of(block, self.options, group.resolution, group.kept[0])
        link, sounding = (
            link._replace(blocks=group.blocks),
            sounding_of(block, found, group.resolution),
        )
        channel, prior, link = self.predict_filter(group.filter, sounding, link)
        return Predicted(group, link, sounding, found, channel, prior)

    def predict_block(self, block: Block, memory: BandMemory) -> Prediction:
        found, predicted, parts = resolutions(block, memory.found), [], []
        groups = self._regroup(block, memory, found)
        for group in groups:
            own, users = of_trials(block, group.trials), group.resolution.users
            predicted.append(self._predict(own, group, [found[trial] for trial in group.trials]))
            (mean, variance), layout = predicted[-1].channel, predicted[-1].link.layout
            variance = per_user(variance, users).mean(3, keepdim=True)
            separates = torch.full_like(own.observed, users > 1)
            parts.append((layout.join(mean)[:, :, 0], variance, separates))
        channel, variance, separates = in_order(parts, groups)
        return Prediction(channel, variance, predicted, separates)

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
        self, block: Block, memory: BandMemory, prior: list[Predicted]
    ) -> Update[BandMemory]:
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
        group, (mean, variance), layers, ratio, overflows = self.update_filter(block, predicted)
        layout, sounding = predicted.link.layout, predicted.sounding
        users = layout.users
        seen, ratio = per_user(sounding.observed, users), per_user(ratio, users)
        part = (
            layout.join(mean)[:, :, 0],
            per_user(variance, users),
            per_user(layers, users).amax(3, keepdim=True).to(ratio.dtype),
            (ratio * seen).sum(3, keepdim=True) / seen.sum(3, keepdim=True).clamp_min(1),
            sounding.covered.view(-1, users, 1, len(block.subcarriers)).transpose(1, 3),
            per_user(overflows, users).any(3, keepdim=True),
        )
        return group._replace(blocks=count_up(group.blocks, sounding.observed)), part


def _frequencies(subcarriers: Frequencies, like: Tensor) -> Tensor:
    return delay_grid(subcarriers, 1.0, like.dtype.to_real(), like.device).frequencies
