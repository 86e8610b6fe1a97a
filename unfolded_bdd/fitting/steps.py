"""Each epoch of EM doubles a site's components, so the best epoch has the best size."""

from typing import Any

import torch

from unfolded_bdd.fitting.samples import Samples
from unfolded_bdd.inference.site.fitting import expect, maximise, split
from unfolded_bdd.inference.site.prior import white_prior
from unfolded_bdd.io.checkpoints import with_fusion
from unfolded_bdd.loading import load_tracker
from unfolded_bdd.trackers.registry import build_tracker
from unfolded_bdd.trackers.site import Site, StoredPrior

# EM steps in the first epoch and in each later one: from true channels, and from pilots alone.
_STEPS = {True: (1, 4), False: (40, 12)}
_GAIN_DB = 0.02  # under which an epoch has gained nothing


def new_site(samples: Samples, shape: tuple[int, ...], options: dict[str, Any]) -> Site:
    """With the shipped generic tracker, and a white prior for channels [subcarrier, rx, tx]."""
    generic = load_tracker("wideband" if shape[0] > 1 else "adaptive")
    stages = {stage.option: getattr(generic.options, stage.option) for stage in generic.stages}
    site = with_fusion(build_tracker("site", {"rx": shape[1], "tx": shape[2]} | stages | options))
    assert isinstance(site, Site)
    site.generic.load_state_dict(generic.state_dict())
    site.prior.power = torch.stack([samples.log_powers.mean(), samples.log_powers.std()]).float()
    return site.requires_grad_(False)


def em_steps(samples: Samples, epoch: int) -> int:
    """How many an epoch takes."""
    return _STEPS[samples.exact][epoch > 0]


def em_step(site: Site, parents: StoredPrior, samples: Samples, epoch: int, step: int) -> float:
    """Improve the `site`'s prior, and return the loss. An epoch's first step may split it."""
    torch.manual_seed(1000 * epoch + step)
    completed = expect(prior := site.prior(), samples.sounding)
    if not step:
        completed, prior = (
            split(completed, prior) if epoch else (completed, white_prior(site.options.shape()))
        )
        parents.keep(prior)
    site.prior.keep(maximise(completed, parents(), samples.followed))
    return float(completed.loss.mean())


def is_grown(errors: list[float]) -> bool:
    """Whether the last two epochs, of those with these validation `errors`, have gained nothing."""
    return len(errors) > 2 and min(errors[-2:]) > min(errors[:-2]) - _GAIN_DB
