"""The constants that several parts of the observation model have in common."""

# Weights of the newest block in a running mean: of how well a prediction does, which changes with
# the channel; and of what only the hardware or the neighbourhood changes.
FAST_RATE, SLOW_RATE = 0.07, 0.03
WARM_UP = 2.0  # of such a mean: it forgets a poor start sooner than a plain average would
SETTLED = round(1 / FAST_RATE)  # blocks after which a stream's start no longer matters
# Two powers count as the same within the first factor, and as unrelated beyond the second.
ALIKE, FAR = 1.3, 4
DEVIATIONS = 2.5  # of chance, which a statistic must exceed
DIFFUSE = 1 / 16  # share of its power that a channel may itself spread over all delays or shifts
