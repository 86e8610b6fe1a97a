"""`sbl`: complex sparse Bayesian learning (Tipping, 2001), on each block and receive beam alone."""

import torch
from torch import Tensor

from unfolded_bdd.frontend.method import Update
from unfolded_bdd.frontend.narrowband import NarrowbandTracker
from unfolded_bdd.frontend.tracker import NO_MEMORY
from unfolded_bdd.inference import gaussian
from unfolded_bdd.numerics.powers import abs2, trial_sum
from unfolded_bdd.numerics.trees import select
from unfolded_bdd.parts.loop import settled
from unfolded_bdd.parts.records import Block
from unfolded_bdd.trackers.options import StoppingOptions
from unfolded_bdd.trackers.vamp import EmVamp, IterationOptions

_ROWS_AT_ONCE = 32  # keeps the factors of a large batch in cache


class Sbl(NarrowbandTracker[StoppingOptions, None]):
    """Learns one prior variance per element by EM, until the estimate settles.

    A much smaller tolerance is worse: EM then starts to fit the noise.
    """

    no_forecast = NO_MEMORY

    def __init__(self, options: StoppingOptions) -> None:
        super().__init__(options)
        # With more variances than pilots, SBL's own noise estimate collapses to zero.
        self.noise_estimator = EmVamp(IterationOptions())

    def advance(self, block: Block, memory: None, prior: None) -> Update[None]:
        received = block.received[:, 0]
        trials, rx, _ = received.shape
        problem = (
            received,
            block.signal[..., 0].expand(-1, rx, block.size[-1]),
            block.pilots[:, 0],
            block.noise_var,
        )
        groups = torch.arange(trials).split(max(1, _ROWS_AT_ONCE // rx))
        solved = [self._solve(*select(problem, group)) for group in groups]
        mean, variance, iterations = map(torch.cat, zip(*solved, strict=True))

        evidence = None
        if block.estimate_noise:
            own = self.noise_estimator
            start = own.begin(block)
            evidence = own.advance(block, start, own.expect(block, start)[1]).evidence
        return Update(mean[:, None], variance, None, {}, iterations, evidence)

    def _solve(
        self, received: Tensor, prior: Tensor, matrix: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        means, variances = received.new_zeros(prior.shape), prior.new_zeros(prior.shape)
        counts = torch.zeros_like(noise_var)
        running = torch.arange(len(prior), device=prior.device)
        for iteration in range(1, self.options.iterations + 1):
            fit = gaussian.fit(received, prior, matrix, noise_var)
            mean = prior * fit.score
            variance = prior * (1 - prior * gaussian.information(fit.factor, matrix)).clamp_min(0)
            change = trial_sum(abs2(mean - means[running]))
            means[running], variances[running], counts[running] = mean, variance, iteration
            prior = (abs2(mean) + variance).clamp_min(1e-10)

            moving = ~settled(change, variance, self.options.tolerance).flatten()
            if not moving.all():
                if not moving.any():
                    break
                running, received, prior, matrix, noise_var = select(
                    (running, received, prior, matrix, noise_var), moving.nonzero()[:, 0]
                )
        return means, variances, counts
