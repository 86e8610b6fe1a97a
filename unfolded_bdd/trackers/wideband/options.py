"""The options of `wideband`."""

from dataclasses import dataclass

from unfolded_bdd.errors import require_count
from unfolded_bdd.trackers.band.options import BandOptions


@dataclass(frozen=True, kw_only=True)
class WidebandOptions(BandOptions):
    """Options of `wideband`."""

    shifts: int = 8  # Doppler shifts per delay
    window: int = 6  # blocks that are fitted together when each sounds only a part
    history: int = 0  # blocks that the forecaster reads; 0 is no forecaster
    acquisition_layers: int = 0  # for a block with no useful past; 0 leaves it to the filter

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("shifts", self.shifts, 1, 64)
        require_count("window", self.window, 1, 64)
        require_count("history", self.history, 0, 64)
        require_count("acquisition_layers", self.acquisition_layers, 0, 16)

    def atoms_per_cell(self) -> int:
        return self.shifts
