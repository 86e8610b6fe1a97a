"""What the filter carries between blocks, and how that follows a change of beams."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband import space
from unfolded_bdd.inference.wideband.conditions import Conditions
from unfolded_bdd.inference.wideband.dynamics import HIDDEN, Atoms
from unfolded_bdd.inference.wideband.grid import DelayGrid
from unfolded_bdd.inference.wideband.maps import COPY, pooled, scaled
from unfolded_bdd.inference.wideband.space import Basis, BeamChange, Layout, Matrices
from unfolded_bdd.inference.wideband.window import Window, empty_window
from unfolded_bdd.numerics.branches import surely
from unfolded_bdd.numerics.kronecker import times
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import update

# New beams cost most of a block's time, and they settle quickly. They are learned after these
# numbers of observed blocks, and then at this interval.
_EARLY_UPDATES, _INTERVAL = (1, 2, 3, 4, 6, 8, 24), 16
_RECALL = 0.985  # per block, of the covariances: the geometry holds for far longer than the fading
# The covariance counts the estimate plus its residual. The residual's own part of that is mostly
# noise; this share of it is enough to discover a new direction.
_DISCOVERY = 0.1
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


class Beams(NamedTuple):
    """The beams in use, and the statistics for the next ones."""

    vectors: Matrices
    sums: Matrices  # running `space.covariances`, in those beams
    samples: Tensor  # [trial, 1, 1]: subcarriers in them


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


def blank_memory(
    block: Window, conditions: Conditions, first: Tensor, layout: Layout, shifts: int, blocks: int
) -> Memory:
    """No paths and no past, with `shifts` Doppler shifts and a window of `blocks` like `block`."""
    trials, delays = conditions.lateness.shape[:2]
    amplitudes = block.matched.new_zeros(trials, delays, shifts, layout.copies, layout.beams)
    atoms, cell = pooled(amplitudes), pooled(amplitudes[:, :, :1])
    hidden = cell.new_zeros(trials, HIDDEN, *cell.shape[1:])
    sums = tuple(amplitudes.new_zeros(trials, size, size) for size in layout.axes)
    none = cell.new_zeros(trials, 1, 1)
    window, zero = empty_window(block, blocks), none[..., None, None]
    return Memory(
        Atoms(amplitudes, atoms, atoms, atoms, atoms[..., :1]),
        Averages(cell, abs2(amplitudes[:, :, :1]), cell, hidden, zero),
        Beams(space.eigenbeams(sums, none, layout), sums, none),
        first,
        cell.new_zeros(trials, delays),
        conditions,
        window,
        torch.arange(blocks, dtype=cell.dtype, device=cell.device).repeat(trials, 1),
    )


def observe(
    beams: Beams, channel: Tensor, gradient: Tensor, precision: Tensor, layout: Layout
) -> Beams:
    """Add a block's estimate h and its residual r = gradient / precision to the covariances.

    The Hermitian part of (h + a r)(h + b r)^H is h h^H + h r^H + r h^H + _DISCOVERY r r^H.
    """
    present = precision > 0
    residual = scaled(gradient, 1 / torch.where(present, precision, 1))
    channel, spread = channel * present, math.sqrt(1 - _DISCOVERY)
    first, second = (channel.add(residual, alpha=1 + sign * spread) for sign in (1, -1))
    count = present.sum(1)[..., 0]
    recall = torch.where(count > 0, _RECALL, torch.ones_like(beams.samples))
    sums = zip(beams.sums, space.covariances(first, second, layout), strict=True)
    blended = tuple(new.addcmul(recall, old) for old, new in sums)
    return Beams(beams.vectors, blended, count + recall * beams.samples)


def with_first_beams(memory: Memory, block: Window, layout: Layout) -> Memory:
    """There is no estimate yet, so the first beams are learned from the `block` itself."""
    beams, precision = memory.beams, block.precision.detach()
    raw = Basis.of(beams.vectors).to_beams(block.matched.detach()) / math.sqrt(_DISCOVERY)
    vectors = _eigenbeams(observe(beams, 0 * raw, raw, precision, layout), layout)
    return memory._replace(beams=beams._replace(vectors=vectors))


def is_due(blocks: Tensor) -> Tensor:
    """Whether the beams and the delay window are learned anew, after `blocks` observed ones."""
    early = (blocks[..., None] == blocks.new_tensor(_EARLY_UPDATES)).any(-1)
    return (blocks > 0) & (early | (blocks % _INTERVAL == 0))


def with_window_at(memory: Memory, first: Tensor, grid: DelayGrid) -> Memory:
    """Move the delay window. An atom that changes sides is another path, and starts from zero."""
    kept = (grid.multiples(first) == grid.multiples(memory.first))[..., None, None, None]
    atoms = memory.atoms
    atoms = atoms._replace(amplitudes=atoms.amplitudes * kept, energy=atoms.energy * kept)
    return memory._replace(atoms=atoms, first=first)


def with_new_beams(memory: Memory, due: Tensor, layout: Layout) -> Memory:
    """In the trials where they are `due`, learn the beams anew and carry the memory over."""
    atoms, averages, beams = memory[:3]
    vectors = _eigenbeams(beams, layout)
    change = BeamChange.between(beams.vectors, vectors, layout)
    amplitudes = times(atoms.amplitudes, change.amplitudes)
    maps = atoms.recent, atoms.power, averages.innovation, averages.backlog, averages.hidden
    recent, power, innovation, backlog, hidden = (times(x, change.maps) for x in maps)
    turned = (
        Atoms(amplitudes, pooled(amplitudes), recent, power, atoms.drift),
        Averages(
            innovation, times(averages.powers, change.powers), backlog, hidden, averages.nulled
        ),
        Beams(
            vectors,
            tuple(q.mT @ s @ q.conj() for q, s in zip(change.overlaps, beams.sums, strict=True)),
            beams.samples,
        ),
    )
    atoms, averages, beams = update(due, turned, (atoms, averages, beams))
    return memory._replace(atoms=atoms, averages=averages, beams=beams)


def _eigenbeams(beams: Beams, layout: Layout) -> Matrices:
    pairs = zip(beams.vectors, beams.sums, strict=True)
    per_antenna = tuple(old @ (sums + sums.mH) @ old.mH for old, sums in pairs)
    return space.eigenbeams(per_antenna, beams.samples, layout)
