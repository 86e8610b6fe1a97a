"""What the parts hand to each other. Read the fields by name: a later release may add some."""

from typing import Any, NamedTuple

from torch import Tensor

from unfolded_bdd.inference.bdd.mixture import Mixture

# What a part keeps from block to block, and what is saved of it. Each tensor leads with the trial.
PartState = dict[str, Tensor]


class Block(NamedTuple):
    """received = x pilots + noise, for the DFT beams x. Single values are [trial, 1, 1, 1]."""

    received: Tensor  # complex [trial, 1, rx, pilot]
    noise_var: Tensor  # vast in a missing block
    signal: Tensor  # the mean power of a beam, by this block's received energy
    observed: Tensor  # false where the block is missing, or exactly zero
    age: Tensor  # the number of observed blocks before this one
    scale: Tensor  # the physical amplitude that counts as 1
    # The rest is not public.
    repeated: Tensor  # true where the pilots are those of the last observed block
    power: Tensor  # the running mean of `signal`
    absent: Tensor | None  # [trial, 1, rx, 1]: antennas whose samples are only predicted
    truth: Tensor | None  # the beams at their physical scale, for a genie
    estimate_noise: bool  # the update must then carry evidence of it
    size: tuple[int, ...]  # of one trial's coefficients
    spectrum: Any = None  # the pilots' `Spectrum`
    prepared: Any = None  # what the tracker's `prepare` made of that

    @property
    def pilots(self) -> Tensor:
        """Complex [trial or 1, 1, tx, pilot]. Their columns have a mean power of 1."""
        return self.spectrum.matrix()

    def zeros(self) -> Tensor:
        """Complex, in the shape of the coefficients."""
        return self.received.new_zeros(len(self.received), *self.size)


class Look(NamedTuple):
    """What the block alone says of each coefficient: mean = x + CN(0, variance)."""

    mean: Tensor  # complex [trial, 1, rx, tx]
    variance: Tensor  # real; it broadcasts to the mean
    layer: int = 0  # that has taken it, counting from 0


class Belief(NamedTuple):
    """A prediction or an estimate of the coefficients."""

    mean: Tensor  # complex [trial, 1, rx, tx]
    variance: Tensor  # real; it broadcasts to the mean
    mixture: Mixture | None = None  # the whole distribution, if it is known
    state: PartState | None = None  # the denoiser's; an estimate with None leaves it as it was
