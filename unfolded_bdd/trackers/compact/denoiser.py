"""The denoiser: a network corrects each atom's Wiener gain.

With a prediction m of variance v, the last layer's estimate x, and the look's change r = look - x,

    estimate = x + (1 + boost) g r - (1 - g) shrink x' + momentum (x - m),    g = v / (v + noise),

where x' is m in the first layer, and x - m later. The boost may take the gain past 1, since
neighbouring atoms share a path. Without it, an atom far above the noise takes the look as it is.
"""

from torch import nn

from unfolded_bdd import parts
from unfolded_bdd.trackers.compact.maps import WIDTH, Dense, beside, levels, margins, power

NETWORKS = 3  # one for each layer; further layers repeat the last
_FEATURES = 9
_LEAST = 0.03  # share of a look's change that is taken for signal at least


class Gains(parts.Denoiser):
    """Each layer adds what it sees to the hidden values that the dynamics have begun.

    `prior.state` also has the block's `conditions`, its `safe_gain`, its `rate` in the running
    means, and the logarithm of each of the `copies`' usual share of the power.
    """

    def __init__(self) -> None:
        super().__init__()
        self.readers = nn.ModuleList(Dense(_FEATURES, WIDTH) for _ in range(NETWORKS))
        self.heads = nn.ModuleList(Dense(WIDTH, 7, spread=0) for _ in range(NETWORKS))

    def forward(self, look: parts.Look, prior: parts.Belief) -> parts.Belief:
        assert prior.state is not None
        known, noise, number = prior.state, look.variance, min(look.layer, NETWORKS - 1)
        last = known.get("estimate", prior.mean)
        change, moved = look.mean - last, last - prior.mean if look.layer else look.mean
        misfit, own, other = power(change), power(last), power(moved)
        best = own if look.layer else other
        powers = misfit, own, other, beside(misfit), beside(best), *margins(best), *margins(misfit)
        features, conditions = levels(powers, noise), known["conditions"]
        hidden = self.readers[number](features, conditions).add_(known["hidden"]).relu_()
        outputs = self.heads[number](hidden, conditions)
        correction, sharing, error, floor, shrink, boost, momentum = outputs.split(1, 1)

        odds = known.get("odds")  # ln(v / noise)
        if odds is None:  # a young stream knows little more of its error than this block shows
            shown = (misfit - noise).maximum(_LEAST * misfit)
            odds = (prior.variance.lerp(shown, known["rate"]) / noise + 1e-6).log()
        shrink = (-odds - correction).sigmoid() * (shrink - 1).sigmoid() * 2
        gain = (odds + correction + sharing * known["copies"]).sigmoid()
        gain = gain * ((1 + boost.tanh()) * known["safe_gain"])
        source = moved if look.layer else last
        factor = momentum.tanh() / 2 - shrink if look.layer else -shrink / 2
        mean = last.addcmul(source, factor.to(last.dtype)).addcmul(change, gain.to(last.dtype))
        # Between the pilots, some error stays however little noise there is.
        variance = 3 * noise * (odds.detach() + error - 1).sigmoid()
        variance = variance + best.detach() * (2 * floor - 9).sigmoid()
        for_next_layer = {"estimate": mean, "hidden": hidden, "odds": odds}
        return parts.Belief(mean, variance, state=for_next_layer)
