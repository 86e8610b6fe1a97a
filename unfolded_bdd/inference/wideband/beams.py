"""The beams in use, and the running covariances from which the next ones are learned."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.wideband import space
from unfolded_bdd.inference.wideband.maps import scaled
from unfolded_bdd.inference.wideband.space import Basis, BeamChange, Layout, Matrices
from unfolded_bdd.inference.wideband.window import Window

# New beams cost most of a block's time, and they settle quickly. They are learned after these
# numbers of observed blocks, and then at this interval.
_EARLY_UPDATES, _INTERVAL = (1, 2, 3, 4, 6, 8, 24), 16
_RECALL = 0.985  # per block, of the covariances: the geometry holds for far longer than the fading
# The covariance counts the estimate plus its residual. The residual's own part of that is mostly
# noise; this share of it is enough to discover a new direction.
_DISCOVERY = 0.1


class Beams(NamedTuple):
    """The beams in use, and the statistics for the next ones."""

    vectors: Matrices
    sums: Matrices  # running `space.covariances`, in those beams
    samples: Tensor  # [trial, 1, 1]: subcarriers in them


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


def first_beams(block: Window, layout: Layout) -> Beams:
    """There is no estimate yet, so they are learned from the `block` itself."""
    matched, precision = block.matched.detach(), block.precision.detach()
    sums = tuple(matched.new_zeros(len(matched), size, size) for size in layout.axes)
    none = precision.new_zeros(len(matched), 1, 1)
    beams = Beams(space.eigenbeams(sums, none, layout), sums, none)
    raw = Basis.of(beams.vectors).to_beams(matched) / math.sqrt(_DISCOVERY)
    return beams._replace(
        vectors=_eigenbeams(observe(beams, 0 * raw, raw, precision, layout), layout)
    )


def next_beams(old: Beams, layout: Layout) -> tuple[Beams, BeamChange]:
    """Learned anew; and what carries a filter's memory over to them."""
    vectors = _eigenbeams(old, layout)
    change = BeamChange.between(old.vectors, vectors, layout)
    sums = (q.mT @ s @ q.conj() for q, s in zip(change.overlaps, old.sums, strict=True))
    return Beams(vectors, tuple(sums), old.samples), change


def is_due(blocks: Tensor) -> Tensor:
    """Whether the beams and the delay window are learned anew, after `blocks` observed ones."""
    early = (blocks[..., None] == blocks.new_tensor(_EARLY_UPDATES)).any(-1)
    return (blocks > 0) & (early | (blocks % _INTERVAL == 0))


def _eigenbeams(beams: Beams, layout: Layout) -> Matrices:
    pairs = zip(beams.vectors, beams.sums, strict=True)
    per_antenna = tuple(old @ (sums + sums.mH) @ old.mH for old, sums in pairs)
    return space.eigenbeams(per_antenna, beams.samples, layout)
