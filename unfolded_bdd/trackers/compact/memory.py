"""What `compact` keeps between blocks, and how that follows the beams that it learns."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd import parts
from unfolded_bdd.inference.wideband.beams import Beams, next_beams, observe
from unfolded_bdd.inference.wideband.conditions import LONGEST_GAP, Link
from unfolded_bdd.inference.wideband.placement import place
from unfolded_bdd.numerics.kronecker import times
from unfolded_bdd.numerics.trees import choose, map_tensors
from unfolded_bdd.trackers.compact.likelihood import band_first
from unfolded_bdd.trackers.compact.maps import BEAM, DELAY, power

_STRONG_DELAYS = 32  # from which the beams are learned; the others hold mostly noise


class Setting(NamedTuple):
    """A block's `prepared`."""

    conditions: Tensor  # [row, CONDITIONS]: what all cells share, for the networks
    gap: Tensor  # as in `CompactMemory`
    lines: int  # the length of the first axis of the beams, such as a panel's columns


class CompactMemory(NamedTuple):
    """Tensors lead with the row."""

    beams: Beams
    first: Tensor  # [row, 1]: the window's earliest delay, in steps of the grid
    sounded: Tensor  # [row, 3, 1, 1]: the last observed block's shares of band, ports and antennas
    gap: Tensor  # [row, 1, 1, 1]: missing blocks since
    dynamics: dict[str, Tensor]  # what each part has declared in its `begin`
    denoiser: dict[str, Tensor]

    def among(self, places: Tensor, subcarriers: int) -> "CompactMemory":
        """It holds nothing per subcarrier."""
        return self

    def restarted(self, rows: Tensor, first: "CompactMemory") -> "CompactMemory":
        """With the `first` memory in the `rows` that are true."""
        return choose(rows, first, self)

    def conditions(self, observed: Tensor, link: Link, layers: int) -> Tensor:
        """For `Setting`. Sizes count no further than training shows."""
        grid, layout, age = link.grid, link.layout, link.blocks[..., 0]
        sizes = layout.copies / 2, min(layout.beams, 32) / 8, min(grid.size, 128) / 32
        fixed = 1, 1 / min(layers, 3), not link.known_noise, grid.width() < 0.99
        constants = age.new_tensor([*fixed, *(math.log(size) / 2 for size in sizes)])
        gap, shares = (
            self.gap.clamp(max=LONGEST_GAP).log1p(),
            self.sounded[:, :2].clamp_min(1 / 64).log(),
        )
        nulled = (1 - self.sounded[:, 2:]).relu().sqrt() * 2
        pause = 0 * age if link.interval is None else link.interval[..., 0].clamp(0.1, 10).log()
        own = torch.cat([(age + 1).rsqrt(), age == 0, gap, pause, ~observed, shares / 2, nulled], 1)
        return torch.cat([constants.expand(len(age), -1), own.flatten(1)], 1)

    def block(self, observed: Tensor, noise: Tensor, link: Link, layers: int) -> parts.Block:
        """As the parts see it. `noise` is that of an atom, and only the likelihood has pilots."""
        layout, no = link.layout, torch.zeros_like(observed)
        level = link.level[..., 0].detach() * layout.users  # one user may have all the power
        lines = layout.beams // math.prod(layout.beam_axes()[1:])
        return parts.Block(
            received=torch.complex(0 * level, 0 * level), noise_var=noise, signal=level,
            observed=observed, age=link.blocks[..., 0], scale=1 + 0 * level, repeated=no,
            power=level, absent=None, truth=None, estimate_noise=not link.known_noise,
            size=(layout.copies, layout.beams, link.grid.size),
            prepared=Setting(self.conditions(observed, link, layers), self.gap, lines),
        )  # fmt: skip

    @torch.no_grad()
    def with_covariances(self, observed: Tensor, link: Link) -> "CompactMemory":
        """Add the newest block's strongest delays to those that the beams are learned from."""
        state, count = self.dynamics, min(_STRONG_DELAYS, link.grid.size)
        strong = state["fast"].mean(BEAM, keepdim=True).topk(count, DELAY, sorted=False).indices
        strong = strong.expand(*state["look"].shape[:DELAY], -1)
        estimate, look = (band_first(state[x].gather(DELAY, strong)) for x in ("estimate", "look"))
        weights = observed[..., None].to(link.level.dtype).expand(-1, count, -1, -1, -1)
        beams = observe(self.beams, estimate, look - estimate, weights, link.layout)
        return self._replace(beams=beams)

    def with_new_beams(self, link: Link) -> "CompactMemory":
        """And with the window of delays placed anew."""
        layout, powers = link.layout, band_first(power(self.dynamics["estimate"].detach()))
        beams, change = next_beams(self.beams, layout)
        first = place(self.first, powers, link.grid, link.allowed, layout.users)

        def carried_over(values: Tensor) -> Tensor:
            """Atoms turn with the beams, and a map's powers are shared out."""
            if values.dim() != 4 or values.shape[BEAM] != layout.beams:
                return values
            atoms = values.is_complex() and values.shape[1] == layout.copies
            factors = change.amplitudes if atoms else [x.to(values) for x in change.maps]
            return times(values, factors, values.shape[DELAY])

        dynamics, denoiser = map_tensors(carried_over, (self.dynamics, self.denoiser))
        return self._replace(beams=beams, first=first, dynamics=dynamics, denoiser=denoiser)
