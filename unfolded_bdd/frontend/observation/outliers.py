"""Subcarriers that are far outside their prediction while the others fit.

Junk in a part of the band shows in the residual's power. One tone's own error, as at DC, may be
there from the first block on, and shows as a spike among its neighbours.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.observation.fusion import Record
from unfolded_bdd.frontend.observation.hold import Held
from unfolded_bdd.frontend.observation.shared import ALIKE, DIFFUSE, FAR
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.numerics.branches import surely
from unfolded_bdd.numerics.powers import abs2


def without_outliers(
    block: Block,
    expected: Tensor,
    held: Held,
    record: Record,
    due: Tensor,
    near: Callable[[Tensor], Tensor],
) -> tuple[Block, Tensor, Tensor]:
    """Give the outliers their prediction, plus their neighbours' residual.

    Args:
        block: without its offsets. It can tell only if each subcarrier sounds all ports.
        expected: H P, which is 0 where the block has no sample.
        held: with the record of how well the tracker predicts.
        record: of the fusion step.
        due: [trial, 1, 1, 1]; elsewhere nothing is left out.
        near: weighted sums over neighbouring subcarriers.

    Returns:
        The block, its outliers [trial, subcarrier, 1, 1], and the others' mean misfit.
    """
    received, real = block.received.detach(), block.unit.dtype
    usual = held.record[..., :1, :1].where(held.tests > 0, torch.inf)
    # Junk misleads the fit of the offsets. So a common factor is fitted to the tones that fit best.
    turn = _factor(expected, received, 1)
    misfit = _powers(received - expected * (turn * (abs2(turn) + TINY).rsqrt()), block)
    weights = 1 / (misfit + _ranked(misfit, block, 4) + TINY)
    expected = expected * _factor(expected, received, weights)

    measured, neighbours = block.pilots.solve(received), near(block.present.to(real)).clamp_min(1)
    last = block.without_absent(block.sound(record.sampled))
    differences = received - expected, received - last, measured - near(measured) / neighbours
    misfit, change, rough = (_powers(x, block) for x in differences)
    noise, strong = block.all_noise(), DIFFUSE * block.level.power

    least = FAR * (FAR * _ranked(misfit, block, 4).maximum(noise)).maximum(usual)
    far = (misfit > least.maximum(strong)) & record.tested.all(3, keepdim=True)
    # Many tones that agree with their last samples are the channel's own.
    stays = block.mean((far & (change < least)).to(real)) > DIFFUSE
    among_far = block.present & (2 * near(far.to(real)) > neighbours)
    junk = (far | among_far) & ~stays & (block.mean(far * misfit) > least / 2)

    least = (FAR**3 * _ranked(rough, block, 2).maximum(noise)).maximum(strong)
    rough = rough * (ALIKE * neighbours > neighbours.amax(1, keepdim=True))  # an edge has a slope
    spike = (rough >= least.maximum(rough.amax(1, keepdim=True))) & (misfit > strong)

    found = (junk | spike) & block.orthogonal & due
    kept = (block.present & ~found).to(real)
    if not surely(~found):
        smooth = near(block.pilots.solve(received - expected) * kept) / near(kept).clamp_min(1)
        filled = expected + block.without_absent(block.sound(smooth))
        block = block._replace(received=torch.where(found, filled, block.received))
    return block, found, block.mean(misfit * kept) / (block.mean(kept) + TINY)


def _factor(expected: Tensor, received: Tensor, weights: Tensor | float) -> Tensor:
    """The one complex factor between them, by weighted least squares."""
    weighted = expected.conj() * weights
    both, own = ((x * weighted).sum((1, 2, 3), keepdim=True) for x in (received, expected))
    return both / (own.real + TINY)


def _powers(values: Tensor, block: Block) -> Tensor:
    return abs2(values).mean((2, 3), keepdim=True) * block.present


def _ranked(values: Tensor, block: Block, parts: int) -> Tensor:
    """The median for 2 `parts`, and the lower quartile for 4, over the present subcarriers."""
    ranked = torch.where(block.present, values, torch.inf).sort(1).values
    return ranked.take_along_dim(block.present.sum(1, keepdim=True) // parts, 1)
