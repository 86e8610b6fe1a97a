"""The benchmark of Arvinte and Tamir's score-based channel estimator, rebuilt from its description.

One block on one subcarrier of downlink CDL at 40 GHz, between vertical linear arrays of 64 and 16
antennas, with 38 random QPSK pilots. The error is the mean of each channel's NMSE.
"""

import copy
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from unfolded_bdd.channel.pilots import draw_pilots, receive
from unfolded_bdd.channel.three_gpp import ChannelSetting, fading_draws
from unfolded_bdd.data.recorded import Recorded
from unfolded_bdd.data.settings import generator
from unfolded_bdd.errors import require, require_choice, require_count
from unfolded_bdd.evaluation.scenarios.base import Outcome, Point, Scenario, require_numbers
from unfolded_bdd.evaluation.scoring import Row
from unfolded_bdd.evaluation.style import line_style, new_figure
from unfolded_bdd.fitting.samples import samples_of
from unfolded_bdd.fitting.steps import em_step, em_steps, is_grown, new_site
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.numerics.powers import abs2
from unfolded_bdd.trackers.site import Site, StoredPrior

_SOUNDED_AT_DB, _VALIDATION, _MOST_EPOCHS, _AT_ONCE = 15, 40, 5, 100
_FOR_BOUND = 500  # draws of each cluster, whose covariances add up to the model's
# Each prior: the models that it is fitted on, those that it is tested on, and whether from pilots.
PRIORS = {
    "C": ("C", "CA", False),
    "C from pilots": ("C", "C", True),
    "A to D": ("ABCD", "ABCD", False),
}
# On CDL-C from -10 to 30 dB, read off Figure 2 of the RC-Flow paper (github.com/jzzh123/RC-Flow).
PUBLISHED = {
    "score-based (Arvinte and Tamir), published": (0.3, -7.3, -15.5, -24.2, -32.9),
    "RC-Flow, published": (-3.1, -8.9, -15.8, -24.2, -32.7),
    "their bound, published": (-3.1, -9.1, -16.6, -24.9, -33.4),
}
Estimator = Callable[[Tensor, Tensor, float], Tensor]


@dataclass(frozen=True, kw_only=True)
class LearnedPriors(Scenario):
    """The `bound` is the LMMSE filter for the model's own covariance."""

    swept = "priors"
    priors: Sequence[str] = tuple(PRIORS)
    snr_db: Sequence[float] = (-10, 0, 10, 20, 30)
    channels: int = 2000  # to fit on, over all of a prior's models
    soundings: int = 200  # the same, without true channels
    trials: int = 100
    rx: int = 16
    tx: int = 64
    pilots: int = 38

    def __post_init__(self) -> None:
        super().__post_init__()
        require(isinstance(self.priors, list | tuple) and self.priors, "priors must be a list")
        for prior in self.priors:
            require_choice("each of priors", prior, PRIORS)
        require_numbers("snr_db", self.snr_db, -50, 60)
        for name in ("channels", "soundings", "trials", "rx", "tx", "pilots"):
            require_count(name, getattr(self, name), 8 if name in ("channels", "soundings") else 1)

    def points(self) -> list[Point]:
        return [{"prior": prior} for prior in self.priors]

    def run(self, point: Point) -> list[Row]:
        fitted_on, tested_on, from_pilots = PRIORS[point["prior"]]
        site, generic, rows = self._fit(fitted_on, from_pilots), load_tracker("adaptive"), []
        for model in tested_on:
            H = self._draws(model, "test", self.trials).sum(1)
            clusters = self._draws(model, "bound", _FOR_BOUND).flatten(2)
            covariance = clusters.flatten(0, 1).mT @ clusters.flatten(0, 1).conj() / len(clusters)
            methods = {"site": partial(_track, site), "adaptive": partial(_track, generic)}
            for method, estimate in (methods | {"bound": partial(_lmmse, covariance)}).items():
                for snr_db in self.snr_db:
                    sounding, start = self._sound(H, snr_db, model), time.perf_counter()
                    errors = _errors(estimate(*sounding), H).tolist()
                    named = {"model": model, "method": method, "snr_db": snr_db}
                    named["ms"] = 1e3 * (time.perf_counter() - start) / len(H)
                    rows += [named | {"trial": n, "nmse": x} for n, x in enumerate(errors)]
        return rows

    def _draws(self, model: str, split: str, count: int) -> Tensor:
        """[draw, cluster, rx, tx], at a mean power of 1."""
        panels = {"rx_panel": (1, 1, self.rx), "tx_panel": (1, 1, self.tx)}
        setting = ChannelSetting(
            model,
            0,
            40e9,
            1e-3,
            self.rx,
            self.tx,
            panels["rx_panel"],
            panels["tx_panel"],
            delay_spread=30e-9,
            facing=True,
        )
        rng, parts = generator(self.seed, model, split), []
        for group in torch.arange(count).split(_AT_ONCE):
            gains = fading_draws(setting, int(rng.integers(2**31)), 1, len(group)).gains[:, :, 0]
            parts.append(gains if split == "bound" else gains.sum(1, keepdim=True))
        gains = torch.cat(parts)
        return gains / abs2(gains.sum(1)).mean().sqrt()

    def _sound(self, H: Tensor, snr_db: float, key: str) -> tuple[Tensor, Tensor, float]:
        rng, noise_var = generator(self.seed, key, "pilots"), self.tx / 10 ** (snr_db / 10)
        P = draw_pilots(rng, (len(H),), self.tx, self.pilots)
        Y = receive(rng, H.numpy(), P, noise_var)
        return torch.from_numpy(Y).to(H.dtype), torch.from_numpy(P).to(H.dtype), noise_var

    def _fit(self, models: str, from_pilots: bool) -> Site:
        """Its size is chosen on validation channels."""
        count = (self.soundings if from_pilots else self.channels) // len(models)
        H, held = (
            torch.cat([self._draws(model, split, size).sum(1) for model in models])
            for split, size in (("train", count), ("validation", _VALIDATION))
        )
        recorded = Recorded(H[:, None].numpy(), np.zeros((len(H), 1), bool), None)
        if from_pilots:
            Y, P, noise_var = self._sound(H, _SOUNDED_AT_DB, "train")
            arrays = {"channels": Y[:, None].numpy(), "pilots": P[:, None].numpy()}
            recorded = recorded._replace(**arrays, noise_var=np.full((len(H), 1), noise_var))
        samples, shape = samples_of(recorded), (1, self.rx, self.tx)
        site, parents, errors, sites = (
            new_site(samples, shape, {}),
            StoredPrior(shape),
            list[float](),
            [],
        )
        Y, P, noise_var = self._sound(held, _SOUNDED_AT_DB, "validation")
        while not is_grown(errors) and len(errors) < _MOST_EPOCHS:
            for step in range(em_steps(samples, len(errors))):
                em_step(site, parents, samples, len(errors), step)
            if from_pilots:  # no true channel may choose either, so a quarter of the pilots does
                kept = -max(self.pilots // 4, 1)
                found = _track(site, Y[..., :kept], P[..., :kept], noise_var) @ P[..., kept:]
                nmse = _errors(found, Y[..., kept:])
            else:
                nmse = _errors(_track(site, Y, P, noise_var), held)
            errors.append(10 * float(nmse.log10().mean()))
            sites.append(copy.deepcopy(site))
        return sites[int(np.argmin(errors))]

    def report(self, rows: pd.DataFrame) -> Outcome:
        keys = ["prior", "model", "method"]
        table = 10 * np.log10(rows.pivot_table("nmse", keys, "snr_db", sort=False))
        figure = new_figure(11, 4.6)
        errors, gaps = figure.subplots(1, 2)
        labels = [*(f"site, fitted on {prior}" for prior in PRIORS), "adaptive", "our bound"]
        for (prior, model, method), curve in table.iterrows():
            own = (
                f"site, fitted on {prior}"
                if method == "site"
                else method.replace("bound", "our bound")
            )
            if model == "C" and (method == "site" or prior == self.priors[0]):
                errors.plot(curve, **line_style(own, labels))
            if method == "site" and model in PRIORS[prior][0]:
                style = line_style(own, labels, label=f"{prior}: CDL-{model}", marker=f"${model}$")
                gaps.plot(curve - table.loc[prior, model, "bound"], **style, markersize=8)
        *published, bound = PUBLISHED.values()
        for (name, curve), marker in zip(PUBLISHED.items(), "x+_", strict=True):
            errors.plot(range(-10, 31, 10), curve, ":", color="0.4", marker=marker, label=name)
        gaps.plot(
            range(-10, 31, 10),
            np.subtract(published[1], bound),
            ":+",
            color="0.4",
            label="RC-Flow, published",
        )
        errors.set(xlabel="SNR (dB)", ylabel="NMSE (dB)", title="CDL-C")
        gaps.set(
            xlabel="SNR (dB)", ylabel="dB", title="Distance to each one's own bound", ylim=(-0.5, 2)
        )
        for panel in (errors, gaps):
            panel.legend(frameon=False, fontsize="small")
            panel.grid(alpha=0.3)
        times = rows.groupby(keys, sort=False).ms.mean()
        entries = table.stack().rename("nmse_db").reset_index().to_dict("records")
        text = table.assign(ms=times).to_string(float_format="%.1f")
        note = "Our channels are Sionna's, and a little easier than the published ones."
        return Outcome(rows, entries, f"NMSE in dB against SNR. {note}\n{text}", figure)


def _track(tracker: Callable, Y: Tensor, P: Tensor, noise_var: float) -> Tensor:
    with warnings.catch_warnings(action="ignore"):
        channel: Tensor = tracker(Y[:, None], P[:, None], noise_var).channel[:, 0]
    return channel


def _lmmse(covariance: Tensor, Y: Tensor, P: Tensor, noise_var: float) -> Tensor:
    """For the `covariance` of H, flattened."""
    estimates, shape = [], (Y.shape[1], P.shape[1])
    for received, pilots in zip(Y, P, strict=True):
        across = (covariance.view(-1, *shape) @ pilots.conj()).flatten(1)
        gram = (across.mT.reshape(-1, *shape) @ pilots).flatten(1).mT.to(torch.cdouble)
        gram.diagonal().add_(noise_var)
        solved = torch.linalg.solve(gram, received.flatten().to(gram))
        estimates.append((across @ solved.to(across)).view(shape))
    return torch.stack(estimates)


def _errors(estimate: Tensor, truth: Tensor) -> Tensor:
    return abs2(estimate - truth).sum((1, 2)) / abs2(truth).sum((1, 2))
