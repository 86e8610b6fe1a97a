"""What the fusion step is trained on: its inputs in many streams, and its candidates' true errors.

The step changes only the output, and nothing that a tracker or its record reads. So each stream is
tracked once, with the step untrained.
"""

import warnings
from functools import cache
from typing import Any, NamedTuple

import hydra
import numpy as np
import torch
from omegaconf import OmegaConf
from torch import Tensor

from unfolded_bdd.channel.mixes import Extras, draw_mix
from unfolded_bdd.data.dataset import ChannelBatches
from unfolded_bdd.frontend.observation.fusion import Candidates, Fusion, Record
from unfolded_bdd.frontend.records import Call
from unfolded_bdd.inference.weigher import products_of
from unfolded_bdd.io.checkpoints import packaged
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.training.data import ChannelData

BLOCKS = 40
_STREAM = 1  # of the mixes; the study and the tests draw from stream 0
_BAND, _NARROW, _START, _FAINT, _WHITE = "band", "narrow", "start", "faint", "white"
_MIXES = {  # blocks, whether on a band, and extras
    _BAND: (BLOCKS, True, Extras(rare=True)),
    _NARROW: (BLOCKS, False, Extras(rare=True)),
    _START: (8, False, Extras(rare=True)),
    _FAINT: (4, False, Extras(rare=True, best_snr_db=0)),  # where first blocks fit the noise
    "crowded": (BLOCKS, True, Extras(crowded=True)),
    "packets": (10, True, Extras(packets=True)),
    _WHITE: (BLOCKS, True, Extras(white=True)),
    "dim": (BLOCKS, True, Extras(best_snr_db=12)),  # where a running mean gains most
    "still": (BLOCKS, True, Extras(best_snr_db=20, still=True)),
}
_SMALL = [(method, _NARROW) for method in ("wideband", "adaptive", "unfolded") for _ in range(2)]
_STARTS = [*[("wideband", _START)] * 3, ("adaptive", _START)]
_JAMMED = "experiment=wideband ++data.sir_db=-8..8 ++data.directional=true ++data.interferers=2"
_TRAININGS = [
    *[("wideband", "experiment=wideband")] * 2,
    ("adaptive", "experiment=adaptive"),
    ("unfolded", "model=unfolded"),
]
# Batches, the streams in each, and the kinds that take turns: a tracker, and a kind of mix or a
# training's data. Small batches give many layouts, and large ones many channels in little time.
_SERIES = (
    (960, 8, [*[("wideband", _BAND)] * 9, *_SMALL, *_TRAININGS]),
    (320, 8, [*_SMALL[:5], *_STARTS, *[("wideband", _BAND)] * 2]),
    (480, 24, [*[("wideband", _BAND)] * 11, *_SMALL[::2], *_STARTS[2:]]),
    (480, 8, [*[("wideband", _FAINT)] * 3, ("adaptive", _FAINT)]),
    (90, 8, [("wideband", _WHITE)]),
    (150, 6, [("wideband", source) for source in ("crowded", "crowded", _JAMMED)]),
    (100, 8, [("wideband", "packets")]),
    (48, 6, [("wideband", f"{_JAMMED} ++data.interference_from={n}") for n in (10, 16, 24)]),
    (120, 16, [("wideband", "dim")]),
    (140, 16, [("wideband", "still")]),
)
_APART = 10_000  # the series' first numbers
_COMPACT_LAYERS = 1, 2, 3, 3, 3, 3
_TRUSTING = 0.1  # share of batches with a tracker that looks for neither offsets nor interference


class Examples(NamedTuple):
    """Each leads with [stream, block]. Powers are shares of an entry's mean, in any one unit."""

    features: Tensor
    fade: Tensor  # [..., 1]
    products: Tensor  # [..., class, 4, 4]: of the tracker's error, and the candidates' changes
    variances: Tensor  # [..., class]: the tracker's own
    shares: Tensor  # [..., class]: of the entries
    scored: Tensor


def numbers(compact: bool = False) -> list[int]:
    """Of all batches. `compact` has weights of its own, and takes the batches of `wideband`."""
    every = (_APART * index + n for index, (count, *_) in enumerate(_SERIES) for n in range(count))
    return [number for number in every if not compact or kind_of(number)[0] == "wideband"]


def kind_of(number: int) -> tuple[str, str, int]:
    """The tracker, the source and the streams of one batch."""
    _, trials, turns = _SERIES[number // _APART]
    return *turns[number % len(turns)], trials


def examples_of(number: int, compact: bool = False) -> Examples:
    """Those of one batch of streams."""
    (method, source, trials), rng = kind_of(number), np.random.default_rng([_STREAM, number])
    trusting = rng.random() < (1 / 3 if source == _WHITE else _TRUSTING)
    options: dict[str, Any] = {"trust_noise_var": True, "synchronise": False} if trusting else {}
    if compact:
        method, options["layers"] = "compact", int(rng.choice(_COMPACT_LAYERS))
    tracker = load_tracker(method, **options)
    fusion = tracker.fusion = Fusion()
    if "=" in source:
        batch = _training_set(source, trials // 2)[number]
        call = {"Y": batch.Y, "P": batch.P, **batch.extras()}
        call |= {"noise_var": batch.noise_var} if rng.random() < 0.75 else {}
        tracker, truth = tracker.hinted(batch.rx_array, batch.tx_array), batch.H
        scored = np.full(truth.shape[:2], not (trusting and _JAMMED in source))
        turning = np.zeros(len(truth), bool)
    else:
        mix = draw_mix((_STREAM, number), trials, *_MIXES[source])
        call, H, scored, turning, _, words, _ = mix
        unhandled = ("interferer",) * trusting + ("phase", "gain", "timing") * trusting
        scored = scored & np.array([[not any(x in own for x in unhandled)] for own in words])
        truth = torch.from_numpy(H)

    Y, P, noise_var, missing, *band = map(
        call.get, ("Y", "P", "noise_var", "missing", "subcarriers", "times")
    )
    inputs = tracker.check(Y, P, noise_var, missing, None, True, *band)[0]
    form = Call(True, False, inputs.subcarriers, inputs.pilots.shape[-1], "noise_var" in call)
    fused: list[Any] = []
    fusion.register_forward_hook(lambda _, arguments, __: fused.append(arguments))
    state, rows = None, []
    for t in range(min(BLOCKS, truth.shape[1])):
        fused.clear()
        with warnings.catch_warnings(action="ignore"):
            tracked = tracker.next_block(inputs.at(t), state, form)
        state = tracked.state
        assert tracked.predicted is not None
        if fused:
            aligned = truth[:, t].reshape(fused[-1][0].own.mean.shape) / tracked.predicted[1]
            row = _example(aligned, torch.from_numpy(turning), *fused[-1])
            rows.append(row._replace(scored=row.scored & torch.from_numpy(scored[:, t])))
        else:
            rows.append(rows[-1]._replace(scored=rows[-1].scored & False))
    rows += [rows[-1]._replace(scored=rows[-1].scored & False)] * (BLOCKS - len(rows))
    return Examples(*(torch.stack(column, 1) for column in zip(*rows, strict=True)))


def _example(
    H: Tensor, turning: Tensor, candidates: Candidates, record: Record, gap: Tensor, context: Tensor
) -> Examples:
    """One block's. A forecast is not held to a common phase that is random."""
    (mean, variance), changes, block, *_ = candidates
    turn = ((2 * mean + changes[0]) * H.conj()).sum((1, 2, 3), keepdim=True).sgn()
    H = torch.where(turning.view(gap.shape) & (gap > 0) & (turn != 0), H * turn, H)
    arrays = [x * record.tested for x in (mean - H, *changes)]
    sounded = [candidates.sounded(x) for x in arrays]
    parts = (
        [x * block.present for x in sounded],
        [x * ~block.present for x in sounded],
        [x - own for x, own in zip(arrays, sounded, strict=True)],
    )
    share = candidates.share()
    masks = [x * record.tested for x in (share * block.present, share * ~block.present, 1 - share)]
    products = torch.cat([products_of(own) for own in parts], 1) / H[0].numel()
    variances, shares = (
        torch.stack([(x * mask).mean((1, 2, 3)) for mask in masks], 1) for x in (variance, 1)
    )
    scored = products.isfinite().flatten(1).all(1) & (shares.sum(1) > 0)
    return Examples(
        *Fusion.inputs(candidates, record, gap, context),
        products.nan_to_num(0, 0, 0),
        variances,
        shares,
        scored,
    )


@cache
def _training_set(overrides: str, batch_size: int) -> ChannelBatches:
    with hydra.initialize_config_dir(str(packaged("conf")), version_base="1.3"):
        config: Any = OmegaConf.to_container(
            hydra.compose("train", overrides.split()).data, resolve=True
        )
    trials = {"train": 10**6, "validation": 1, "test": 1}
    return ChannelData(
        config | {"cache_dir": None} if "cache_dir" in config else config,
        _STREAM,
        trials,
        batch_size,
        1,
    ).sets["train"]
