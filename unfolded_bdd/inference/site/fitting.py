"""Stochastic EM for a site's prior, which grows by splitting its components.

The E step draws each block's component, and then its channel, from their exact posterior. So the
M step sees whole channels, whether or not the pilots have sounded them whole. It takes each axis's
eigenvectors and the atoms' mean powers, and draws both toward the component's parent.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bdd.inference.gaussian import Gaussian
from unfolded_bdd.inference.site.posterior import Sounding, condition
from unfolded_bdd.inference.site.prior import AXES, Prior, along, to_atoms, to_channel
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import map_tensors

_CHUNK = 2**20  # numbers in the E step's largest array
_FEWEST = 16  # members of a component that may be split
_ANCHORS = 200  # members that all others are compared with, to find two groups
# A parent counts as this many members, times the longest axis's size over that of the others.
_SHRINKAGE = 1 / 24
_FIRST_PARENT = 0.05  # a factor on that for the white prior, which is no likely guess
_LEAST = 1e-7  # variance of an atom


class Completed(NamedTuple):
    """The result of an E step."""

    channels: Tensor  # [block, subcarrier, rx, tx], as drawn
    means: Tensor  # their posterior means
    components: Tensor  # [block]
    loss: Tensor  # [block]: -ln p(y) per received sample


def expect(prior: Prior, sounding: Sounding) -> Completed:
    """The E step."""
    _, tones, tx, modes = sounding.pilots.shape
    samples = tones * modes * (tones > 1 or tx > 1) + 1
    size = max(_CHUNK // (prior.variance.numel() * samples), 1)
    parts = (
        _expect(prior, Sounding(*x)) for x in zip(*(x.split(size) for x in sounding), strict=True)
    )
    return Completed(*map(torch.cat, zip(*parts, strict=True)))


def _expect(prior: Prior, sounding: Sounding) -> Completed:
    zero = 0j * prior.variance
    evidence = condition(sounding, prior.bases, Gaussian(zero, prior.variance), False).evidence
    chosen = torch.multinomial((evidence + prior.log_weights).softmax(1), 1)
    own, (modes, pilots) = prior.of(chosen), sounding
    # A draw from the prior, conditioned on the block plus new noise, is a draw from the posterior.
    drawn = torch.randn_like(own.drift) * own.variance.sqrt()
    again = Sounding(modes + torch.randn_like(modes), pilots)
    channels, means = (
        to_channel(condition(seen, own.bases, Gaussian(start, own.variance)).mean, own.bases)[:, 0]
        for seen, start in ((again, drawn), (sounding, 0 * drawn))
    )
    loss = -(evidence + prior.log_weights).logsumexp(1) / modes[0].numel()
    return Completed(channels, means, chosen[:, 0], loss)


def maximise(completed: Completed, parents: Prior, followed: Tensor) -> Prior:
    """The M step. `followed` [block] marks the blocks whose successor is the next in the list."""
    fitted, count, sizes = [], parents.variance.shape[1], completed.channels.shape[1:]
    extra = _SHRINKAGE * max(sizes) ** 2 / sizes.numel() * (1 if count > 1 else _FIRST_PARENT)
    for number in range(count):
        members = (completed.components == number).nonzero()[:, 0]
        pairs, parent = members[followed[members]], parents.of(torch.tensor([[number]]))
        own, before, after = (completed.channels[x, None] for x in (members, pairs, pairs + 1))
        fitted.append(_component(parent, extra, own, before, after))
    prior: Prior = map_tensors(lambda *parts: torch.cat(parts, 1), *fitted)
    return prior._replace(log_weights=prior.log_weights.log_softmax(1))


def _component(
    parent: Prior, extra: float, members: Tensor, before: Tensor, after: Tensor
) -> Prior:
    """From its `members`, as many `extra` ones from the parent, and pairs of successive blocks."""
    bases, inherited = [], parent.variance
    for axis, old in zip(AXES, parent.bases, strict=True):
        rows = members.movedim(axis, 0).flatten(1)
        powers = parent.variance.movedim(axis, 0).flatten(1).sum(1)
        bases.append(torch.linalg.eigh(rows @ rows.mH + extra * (old * powers) @ old.mH)[1])
        inherited = along(inherited, abs2(bases[-1].mH @ old), axis)
    atoms, first, second = (to_atoms(x, tuple(bases)) for x in (members, before, after))
    variance = (abs2(atoms).sum(0, True) + extra * inherited) / (len(members) + extra) + _LEAST
    power = (abs2(first) + abs2(second)).sum(0, True) / 2 + variance
    drift = (second * first.conj()).sum(0, True) / power
    return Prior(variance.new_full((1, 1), len(members) + 1).log(), tuple(bases), variance, drift)


def split(completed: Completed, prior: Prior) -> tuple[Completed, Prior]:
    """Part each large component into the two groups that are least alike; and give the parents."""
    components, parents = completed.components.clone(), list(range(prior.variance.shape[1]))
    for number in tuple(parents):
        members = (completed.components == number).nonzero()[:, 0]
        if len(members) >= _FEWEST:
            rows = torch.nn.functional.normalize(completed.means[members].flatten(1))
            likeness = (rows @ rows[torch.randperm(len(rows))[:_ANCHORS]].mH).abs()
            side = torch.linalg.svd(likeness - likeness.mean(0), full_matrices=False)[0][:, 0]
            components[members[side > 0]] = len(parents)
            parents.append(number)
    return completed._replace(components=components), prior.of(torch.tensor([parents]))
