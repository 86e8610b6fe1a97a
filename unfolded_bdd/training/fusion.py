"""Train the fusion step: `python -m unfolded_bdd.training.fusion FILE [compact]`.

The output's error is a quadratic form in the candidates' weights, so the loss needs no channels:

    log(error), and again where it is above that of any candidate alone
    + error / variance - log(error / variance), which is least for a true variance
    + the nepers by which the variance is further from the error than the tracker's own was.
"""

import sys

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm

from unfolded_bdd.evaluation.engine import make_trainer
from unfolded_bdd.inference.weigher import CANDIDATES, MEMBERS, Weigher
from unfolded_bdd.io.archives import write_archive
from unfolded_bdd.io.checkpoints import FUSION_VERSION
from unfolded_bdd.training.fusion_examples import Examples, examples_of, numbers

_EPOCHS, _STREAMS, _RATE, _DECAY = 24, 64, 6e-3, 0.1
_RUN = 20  # blocks whose errors are added before the logarithm, as a user's mean does
_EACH_BLOCK, _FIRST_BLOCK = 0.3, 3.0  # weights of single blocks; some users have only one
_BEHIND = 3.0  # weight of being behind a candidate
_MEDDLING = 1.5  # and of a variance that is less true than the tracker's own
_WORST = 2.0  # nepers of error over variance, beyond which nothing could have foretold a block
_FAINT = (
    0.02  # added to the features' eigenvalues in whitening, so that it does not amplify rounding
)
_BLUR = 0.1  # noise on the whitened features; without it, the network learns each layout by heart
_GAIN, _START = 3.0, -4.0  # on the last layer's outputs; and the candidates' first logit


def outcome(examples: Examples, weights: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    """The errors and the variances [stream, block, class], for the `Weigher`'s outputs."""
    lead = examples.scored.shape
    mixes = nn.functional.pad(weights.unflatten(0, lead)[:, :, [0, 0, 1]], (1, 0), value=1)
    errors = (mixes[..., None] * examples.products * mixes[..., None, :]).sum((3, 4)).clamp_min(0)
    variances = examples.variances * factors.unflatten(0, lead).exp()
    return errors * examples.scored[..., None], variances * examples.scored[..., None]


def alone(examples: Examples) -> Tensor:
    """[stream, block, candidate]: the error of each, beginning with the tracker."""
    products = examples.products.sum(2) * examples.scored[..., None, None]
    own, changes = (
        products[..., 0, :1],
        2 * products[..., 0, 1:] + products.diagonal(0, 2, 3)[..., 1:],
    )
    return (own + nn.functional.pad(changes, (1, 0))).clamp_min(0)


def loss_of(examples: Examples, weights: Tensor, factors: Tensor) -> Tensor:
    """See the module's docstring."""
    (errors, variances), singles = outcome(examples, weights, factors), alone(examples)
    each = (_misjudged(errors, variances) * examples.shares).sum(2)
    each = each + _nepers(errors.sum(2), singles[..., 0])
    emphasis = _EACH_BLOCK + _FIRST_BLOCK / torch.arange(1, each.shape[1] + 1) ** 2
    sums = errors.sum(2), variances.sum(2), examples.variances.sum(2) * examples.scored, singles
    error, variance, claimed, singles, count = (
        x.unflatten(1, (-1, _RUN)).sum(2) for x in (*sums, examples.scored)
    )
    runs = _nepers(error, singles[..., 0]) + _misjudged(error, variance)
    runs = runs + _BEHIND * _nepers(error[..., None], singles).relu().sum(2)
    worse = _nepers(variance, error.detach()).abs() - _nepers(claimed, singles[..., 0]).abs()
    runs = runs + _MEDDLING * worse.relu()
    return (each * emphasis).mean() + (runs * count).mean() / _RUN


def _nepers(power: Tensor, reference: Tensor) -> Tensor:
    return ((power + 1e-12) / (reference + 1e-12)).log()


def _misjudged(error: Tensor, variance: Tensor) -> Tensor:
    ratio = _nepers(error.detach(), variance)
    return ratio.clamp(max=_WORST).exp() * (1 + (ratio - _WORST).relu()) - ratio - 1


class FusionTraining(LightningModule):
    """One member of a `Weigher`, on whitened features. Its first layer takes that in."""

    def __init__(self, features: Tensor, steps: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*shape) for shape in Weigher.SHAPES)
        self.weigher, self.steps, self.centre = Weigher(), steps, features.mean(0)
        spread = features.std(0) + _FAINT
        values, vectors = torch.linalg.eigh(((features - self.centre) / spread).T.cov())
        self.whitening = vectors / spread[:, None] * (values + _FAINT).rsqrt() @ vectors.T

    def weights(self) -> dict[str, Tensor]:
        """Its part of the `Weigher`'s buffers."""
        named = {
            f"weight{n}": layer.get_parameter("weight").T for n, layer in enumerate(self.layers)
        }
        named |= {f"bias{n}": layer.get_parameter("bias") for n, layer in enumerate(self.layers)}
        named["weight0"] = self.whitening @ named["weight0"]
        named["bias0"] = named["bias0"] - self.centre @ named["weight0"]
        start = _START * (torch.arange(len(named["bias2"])) < 2 * CANDIDATES)
        return named | {
            "weight2": _GAIN * named["weight2"],
            "bias2": _GAIN * named["bias2"] + start,
        }

    def forward(self, examples: Examples) -> tuple[Tensor, Tensor]:
        inputs = examples.features.flatten(0, 1), examples.fade.flatten(0, 1)
        return torch.func.functional_call(self.weigher, stacked([self]), inputs)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        examples = Examples(*batch)
        blur = _BLUR * torch.randn_like(examples.features) @ self.whitening.inverse()
        examples = examples._replace(features=examples.features + blur)
        return loss_of(examples, *self(examples))

    def configure_optimizers(self) -> tuple[list, list]:
        optimiser = torch.optim.AdamW(self.parameters(), _RATE, weight_decay=_DECAY)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, self.steps, pct_start=0.1)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


def fit(examples: Examples, epochs: int = _EPOCHS, seed: int = 0) -> FusionTraining:
    """Train one member on these streams."""
    torch.manual_seed(seed)
    streams = DataLoader(TensorDataset(*examples), _STREAMS, shuffle=True)
    module = FusionTraining(examples.features[examples.scored], epochs * len(streams))
    settings = {"accelerator": "cpu", "max_epochs": epochs, "gradient_clip_val": 1.0}
    make_trainer(settings, logger=False, enable_checkpointing=False).fit(module, streams)
    return module


def stacked(members: list[FusionTraining]) -> dict[str, Tensor]:
    """The `Weigher`'s buffers."""
    each = [member.weights() for member in members]
    return {name: torch.stack([torch.atleast_2d(own[name]) for own in each]) for name in each[0]}


def save(path: str, members: list[FusionTraining]) -> None:
    """Write the weights as `load_tracker` reads them."""
    weights = {name: x.detach() for name, x in stacked(members).items()}
    write_archive(path, {"kind": "fusion", "format_version": FUSION_VERSION, "weights": weights})


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    compact = sys.argv[2:] == ["compact"]
    batches = [examples_of(number, compact) for number in tqdm(numbers(compact), unit="batch")]
    examples = Examples(*map(torch.cat, zip(*batches, strict=True)))
    save(sys.argv[1], [fit(examples, seed=seed) for seed in range(MEMBERS)])
