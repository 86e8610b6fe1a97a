"""The options of a tracker of the whole band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from unfolded_bdd.errors import require
from unfolded_bdd.frontend.inputs import Frequencies
from unfolded_bdd.frontend.options import Options, array_shape, interval
from unfolded_bdd.inference.wideband.grid import DelayGrid, delay_grid
from unfolded_bdd.inference.wideband.space import Layout, layout_of


@dataclass(frozen=True, kw_only=True)
class BandOptions(Options):
    """One checkpoint serves all hints."""

    rx_array: Sequence[int] | None = None  # the shape of the antenna axis, slowest index first
    tx_array: Sequence[int] | None = None
    delay_range: tuple[float, float] | None = None  # in the inverse unit of the subcarriers
    synchronise: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("rx_array", "tx_array"):
            if (shape := getattr(self, name)) is not None:
                object.__setattr__(self, name, array_shape(name, shape))
        if self.delay_range is not None:
            object.__setattr__(self, "delay_range", interval("delay_range", self.delay_range))

    def atoms_per_cell(self) -> int:
        """A cell is one delay and one beam."""
        return 1

    def grid(self, subcarriers: Frequencies, width: float, like: Tensor) -> DelayGrid:
        """The delays of a window of this `width`."""
        return delay_grid(subcarriers, width, like.dtype, like.device)

    def layout(self, rx: int, tx: int, users: int) -> Layout:
        """Of arrays of these sizes, by the hints."""
        shapes = []
        for side, size in (("rx", rx), ("tx", tx)):
            shape = getattr(self, f"{side}_array") or (size,)
            fits = math.prod(shape) == size
            require(fits, f"{side}_array={list(shape)} does not fit the {size} {side} antennas")
            shapes.append(shape)
        return layout_of(*shapes) if users == 1 else layout_of(shapes[0], ())._replace(users=users)
