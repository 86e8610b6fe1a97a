"""What the pipeline asks of a tracker: a prediction of the next block, and an update by it."""

from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from unfolded_bdd.frontend.block import Block
from unfolded_bdd.frontend.inputs import Inputs
from unfolded_bdd.frontend.observation.fusion import Fusion
from unfolded_bdd.frontend.options import Options
from unfolded_bdd.frontend.pilots import Pilots
from unfolded_bdd.frontend.records import Memory
from unfolded_bdd.inference.bdd.lmmse import TINY
from unfolded_bdd.inference.gaussian import NoiseEvidence
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.numerics.trees import choose

OwnOptions = TypeVar("OwnOptions", bound=Options)


class Prediction(NamedTuple):
    """H before the block is seen, in the block's unit."""

    channel: Tensor  # complex [trial, subcarrier, rx, tx]
    variance: Tensor  # [trial, row, 1, 1], of an entry
    prior: Any  # the same in the tracker's own terms, for its update
    # [trial, 1, 1, 1]: it tells the ports apart by their cyclic shifts or comb offsets
    separates: Tensor | None = None

    def unpredicted(self) -> Tensor:
        """[trial, 1, 1, 1]: the variance's share of the channel's power."""
        variance = self.variance.mean(1, keepdim=True) + TINY
        return variance / (variance + abs2(self.channel).mean((1, 2, 3), keepdim=True))


class Update(NamedTuple, Generic[Memory]):
    """H after the block is seen, in the block's unit. Single values are [trial, row, 1, 1]."""

    channel: Tensor  # complex [trial, subcarrier, rx, tx]
    variance: Tensor  # of an entry
    memory: Memory
    parameters: dict[str, Tensor]  # at the physical scale, without the offsets
    iterations: Tensor
    evidence: NoiseEvidence | None = None  # if the noise is unknown; over the assumed variance
    early_channels: tuple[Tensor, ...] = ()  # in training, after each layer but the last
    # Of a tracker with a window of delays:
    covered: Tensor | None = None  # [trial, subcarrier, 1, tx or 1]: the block determines H there
    overflows: Tensor | None = None  # [trial, 1, 1, 1]: the channel does not fit the window
    exact: Tensor | None = None  # share of it that is a true posterior, which no record improves


class Method(nn.Module, Generic[OwnOptions, Memory]):
    """A filter for Y = H P + W. The pipeline deals with scale and impairments."""

    learns: bool = True  # false for a method whose parameters and noise variance are known
    per_subcarrier: ClassVar[bool] = False  # each subcarrier is a row of its own
    timed: ClassVar[bool] = False  # it follows `Block.interval`
    # The paper's methods stay as published, and only warn. Ours have these impairments compensated:
    corrects_noise: bool = False  # a noise variance that the blocks contradict, and has a `fusion`
    whitens: ClassVar[bool] = False  # directional interference, by `Interference.nulls`
    fusion_weights: ClassVar[str] = "fusion"  # the shipped file that was trained on such errors

    def __init__(self, options: OwnOptions) -> None:
        super().__init__()
        self.options, self.method = options, type(self).__name__
        self.fusion: Fusion | None = Fusion() if self.corrects_noise else None

    def is_linear(self) -> bool:
        """Whether Y = H P + W at all. If not, nothing can be said of offsets and interference."""
        return True

    def memory_layout(self) -> tuple[int, ...]:
        """The options that decide the memory's shape."""
        return ()

    def state_shape(self, inputs: Inputs) -> tuple[int, ...]:
        """`State.shape` for one block."""
        shape = inputs.received.shape
        rows = shape[:-2].numel() if self.per_subcarrier else shape[0]
        return rows, shape[-2], inputs.pilots.shape[-2], *self.memory_layout()

    def prepare_pilots(self, pilots: Pilots, lead: tuple[int, ...]) -> Any:
        """Work that depends only on the pilots, for blocks of these [trial, subcarrier] sizes."""

    def initial_memory(self, block: Block) -> Memory:
        """The memory to start from. The same block is then predicted and taken in."""
        raise NotImplementedError

    def for_first_noise(self) -> "Method[OwnOptions, Memory]":
        """This method, without any work that its estimate of the noise does not need."""
        return self

    def restart(self, fresh: Tensor, initial: Memory, memory: Memory) -> Memory:
        """Take the memory of the `fresh` rows from `initial`."""
        return choose(fresh, initial, memory)

    def predict_block(self, block: Block, memory: Memory) -> Prediction:
        """Step the memory one block ahead. It must not read `block.received`."""
        raise NotImplementedError

    def nearby(self, values: Tensor, block: Block, prior: Any, reach: int = 1) -> Tensor:
        """Weighted sums of `values` [trial, subcarrier, ...] over the tones that are smooth.

        For a tracker of the whole band, those are at least the ones closer than `reach` spacings.
        """
        return values

    def update_block(self, block: Block, memory: Memory, prior: Any) -> Update[Memory]:
        """Condition the `prior` on the block, and learn from it."""
        raise NotImplementedError
