"""The options of `wideband`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from unfolded_bdd.errors import require, require_count
from unfolded_bdd.frontend.options import Options, array_shape, interval
from unfolded_bdd.inference.wideband.space import Layout, layout_of


@dataclass(frozen=True, kw_only=True)
class WidebandOptions(Options):
    """Options of `wideband`. One checkpoint serves all hints."""

    rx_array: Sequence[int] | None = None  # the shape of the antenna axis, slowest index first
    tx_array: Sequence[int] | None = None
    delay_range: tuple[float, float] | None = None  # in the inverse unit of the subcarriers
    shifts: int = 8  # Doppler shifts per delay
    window: int = 6  # blocks that are fitted together when each sounds only a part
    history: int = 0  # blocks that the forecaster reads; 0 is no forecaster
    acquisition_layers: int = 0  # for a block with no useful past; 0 leaves it to the filter
    synchronise: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("rx_array", "tx_array"):
            if (shape := getattr(self, name)) is not None:
                object.__setattr__(self, name, array_shape(name, shape))
        if self.delay_range is not None:
            object.__setattr__(self, "delay_range", interval("delay_range", self.delay_range))
        require_count("shifts", self.shifts, 1, 64)
        require_count("window", self.window, 1, 64)
        require_count("history", self.history, 0, 64)
        require_count("acquisition_layers", self.acquisition_layers, 0, 16)

    def layout(self, rx: int, tx: int, users: int) -> Layout:
        """Of arrays of these sizes, by the hints."""
        shapes = []
        for side, size in (("rx", rx), ("tx", tx)):
            shape = getattr(self, f"{side}_array") or (size,)
            fits = math.prod(shape) == size
            require(fits, f"{side}_array={list(shape)} does not fit the {size} {side} antennas")
            shapes.append(shape)
        return layout_of(*shapes) if users == 1 else layout_of(shapes[0], ())._replace(users=users)
