"""What the filter carries between blocks, and how that follows a change of beams."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband.beams import Beams, first_beams, next_beams
from unfolded_bdd.inference.wideband.conditions import Conditions
from unfolded_bdd.inference.wideband.dynamics import HIDDEN, Atoms
from unfolded_bdd.inference.wideband.grid import DelayGrid
from unfolded_bdd.inference.wideband.maps import COPY, pooled
from unfolded_bdd.inference.wideband.space import Layout
from unfolded_bdd.inference.wideband.window import Window, empty_window
from unfolded_bdd.numerics.branches import surely
from unfolded_bdd.numerics.kronecker import times
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import choose, update

_HIDDEN_RECALL = 0.5  # under 1, so that hidden values fade unless the network renews them


class Averages(NamedTuple):
    """Per cell."""

    innovation: Tensor  # running map of the forecast's misfit, relative to the noise
    powers: Tensor  # running power of each copy
    backlog: Tensor  # the map of the variance that missing blocks have built up
    hidden: Tensor  # [trial, HIDDEN, ...]
    nulled: Tensor  # [trial, 1, 1, 1, 1]: the forecast's error in the interferers' directions

    def after(
        self, cells: Tensor, prior: Tensor, innovation: Tensor, message: Tensor, weights: Tensor
    ) -> "Averages":
        """With a block that has `weights` [trial, 2, 1, 1, 1] in the means, or 0 if missing."""
        first, second = weights.split(1, 1)
        power, missing = self.powers.lerp(abs2(cells), second), second == 0
        hidden = message.add(self.hidden, alpha=_HIDDEN_RECALL).tanh()
        backlog = torch.zeros_like(prior)
        if not surely(~missing):
            hidden = torch.where(missing[:, None], self.hidden, hidden)
            backlog = prior.minimum(power.mean(COPY, keepdim=True)).detach() * missing
        innovation = self.innovation.lerp(innovation, first)
        return Averages(innovation, power, backlog, hidden, self.nulled)


class Memory(NamedTuple):
    """Its size is fixed, once the window has held the largest pilots."""

    atoms: Atoms
    averages: Averages
    beams: Beams
    first: Tensor  # [trial, 1]: the delay window's earliest delay, in steps of the grid
    offsets: Tensor  # see `DelayGrid.placed`
    conditions: Conditions
    window: Window
    ages: Tensor  # [trial, block]: of the window's blocks, in usual intervals

    def among(self, places: Tensor, subcarriers: int) -> "Memory":
        """See `Window.among`."""
        return self._replace(window=self.window.among(places, subcarriers))

    def restarted(self, rows: Tensor, first: "Memory") -> "Memory":
        """With the `first` memory, and an empty window, in the `rows` that are true."""
        memory = choose(rows, first._replace(window=self.window), self)
        return memory._replace(window=self.window.weighted(~rows.view(-1, 1, 1, 1, 1)))


def blank_memory(
    block: Window, conditions: Conditions, first: Tensor, layout: Layout, shifts: int, blocks: int
) -> Memory:
    """No paths and no past, with `shifts` Doppler shifts and a window of `blocks` like `block`."""
    trials, delays = conditions.lateness.shape[:2]
    amplitudes = block.matched.new_zeros(trials, delays, shifts, layout.copies, layout.beams)
    atoms, cell = pooled(amplitudes), pooled(amplitudes[:, :, :1])
    hidden = cell.new_zeros(trials, HIDDEN, *cell.shape[1:])
    window, zero = empty_window(block, blocks), cell.new_zeros(trials, 1, 1, 1, 1)
    return Memory(
        Atoms(amplitudes, atoms, atoms, atoms, atoms[..., :1]),
        Averages(cell, abs2(amplitudes[:, :, :1]), cell, hidden, zero),
        first_beams(block, layout),
        first,
        cell.new_zeros(trials, delays),
        conditions,
        window,
        torch.arange(blocks, dtype=cell.dtype, device=cell.device).repeat(trials, 1),
    )


def with_window_at(memory: Memory, first: Tensor, grid: DelayGrid) -> Memory:
    """Move the delay window. An atom that changes sides is another path, and starts from zero."""
    kept = (grid.multiples(first) == grid.multiples(memory.first))[..., None, None, None]
    atoms = memory.atoms
    atoms = atoms._replace(amplitudes=atoms.amplitudes * kept, energy=atoms.energy * kept)
    return memory._replace(atoms=atoms, first=first)


def with_new_beams(memory: Memory, due: Tensor, layout: Layout) -> Memory:
    """In the trials where they are `due`, learn the beams anew and carry the memory over."""
    atoms, averages, beams = memory[:3]
    new, change = next_beams(beams, layout)
    amplitudes = times(atoms.amplitudes, change.amplitudes)
    maps = atoms.recent, atoms.power, averages.innovation, averages.backlog, averages.hidden
    recent, power, innovation, backlog, hidden = (times(x, change.maps) for x in maps)
    turned = (
        Atoms(amplitudes, pooled(amplitudes), recent, power, atoms.drift),
        Averages(
            innovation, times(averages.powers, change.powers), backlog, hidden, averages.nulled
        ),
        new,
    )
    atoms, averages, beams = update(due, turned, (atoms, averages, beams))
    return memory._replace(atoms=atoms, averages=averages, beams=beams)
