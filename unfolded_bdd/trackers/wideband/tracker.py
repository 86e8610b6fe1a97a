"""The wideband filter and its forecaster, behind the interface that all trackers share."""

from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.tracker import Stage
from unfolded_bdd.inference.forecast.forecaster import Forecaster
from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.wideband.acquisition import Acquisition
from unfolded_bdd.inference.wideband.conditions import Link, Sounding
from unfolded_bdd.inference.wideband.filter import AtomPrior, Filtered, WidebandFilter
from unfolded_bdd.inference.wideband.maps import BEAM, DELAY, per_user
from unfolded_bdd.inference.wideband.memory import Memory
from unfolded_bdd.inference.wideband.window import Window
from unfolded_bdd.numerics.branches import Work, needs, needs_host
from unfolded_bdd.trackers.band.groups import restarted
from unfolded_bdd.trackers.band.link import measured, nulls_of
from unfolded_bdd.trackers.band.tracker import BandMemory, BandTracker, Predicted, Updated
from unfolded_bdd.trackers.wideband import forecasts
from unfolded_bdd.trackers.wideband.options import WidebandOptions

_FAINTEST_USER = 1e-4  # of the mean power; it makes the users equal before their first block

WidebandMemory = BandMemory[Memory]


class Wideband(BandTracker[WidebandOptions, Memory]):
    """Runs the filter, and the forecaster for missing blocks."""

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

    def for_first_noise(self) -> "Wideband":
        """The filter alone assesses the noise."""
        return self.with_options(acquisition_layers=0)

    def without_forecaster(self) -> "Wideband":
        return self.with_options(history=0)

    def memory_layout(self) -> tuple[int, ...]:
        return self.options.shifts, self.options.window, *super().memory_layout()

    def evident_work(self, inputs: Inputs) -> Work:
        lost = super().evident_work(inputs)
        return lost | Work.GAP if lost and self.options.history else lost

    def begin_filter(self, first: Window, sounding: Sounding, link: Link) -> Memory:
        return self.filter.begin(first, sounding, link, self.options.shifts)

    def predict_filter(
        self, memory: Memory, sounding: Sounding, link: Link
    ) -> tuple[Gaussian, AtomPrior, Link]:
        if link.layout.users > 1:
            link = link._replace(level=link.level * _shares_of_users(memory, link))
        prior = self.filter.predict(memory, sounding.observed, link)
        variance = prior.variance().detach().sum(DELAY, keepdim=True).mean(BEAM)
        return Gaussian(prior.per_antenna(), variance), prior, link

    def update_filter(self, block: Block, predicted: Predicted) -> Updated:
        window, users = measured(block, predicted.link), predicted.link.layout.users
        filtered = self._filter(block, window, predicted)
        if needs_host(lost := per_user(filtered.lost, users).all(3).flatten()):
            group, found = predicted.group, predicted.found
            first = self._begin(block, found, group.resolution, group.kept[0])
            predicted = self._predict(block, restarted(group, lost.tolist(), first), found)
            filtered = self._filter(block, window, predicted)
        group, link, sounding, *_ = predicted
        past, fitted = group.past, None
        if self.forecaster is not None and self.options.history:
            elapsed, places = group.filter.conditions.gap + link.elapsed(), self.options.history
            past = forecasts.with_block(past, places, window, link, filtered, elapsed)
            if needs(Work.GAP, missing := ~sounding.observed):
                filtered, fitted = forecasts.with_forecast(
                    self.forecaster, past, group.fitted, missing, link, filtered
                )
        group = group._replace(filter=filtered.memory, past=past, fitted=fitted)
        channel = Gaussian(filtered.channel, filtered.variance)
        return Updated(group, channel, filtered.layers, filtered.noise_ratio, filtered.overflows)

    def _filter(self, block: Block, window: Window, predicted: Predicted) -> Filtered:
        acquisition = self.acquisition if self.options.acquisition_layers else None
        filtered: Filtered = self.filter(
            window,
            predicted.sounding,
            predicted.prior,
            predicted.link,
            nulls_of(block),
            acquisition,
        )
        return filtered


def _shares_of_users(memory: Memory, link: Link) -> Tensor:
    """Each one's power over their mean."""
    powers = memory.averages.powers.detach().sum(1, keepdim=True).mean((3, 4), keepdim=True)
    powers = per_user(powers + _FAINTEST_USER * link.level, link.layout.users)
    return (powers / powers.mean(3, keepdim=True)).view(link.level.shape)
