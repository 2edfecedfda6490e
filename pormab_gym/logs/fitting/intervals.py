"""How sure the fitted chances are.

The objective's curvature, which allows for the hidden states and kinds, is found by differences of
its slope. It gives each chance a variance, and so the number of direct looks at its row that would
tell as much. The interval is Jeffreys's for that many looks, which also holds near 0 and 1.
The pull between kinds is left out, so that it adds no certainty.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.threads import check_stop, each
from ..._util.arrays import Floats
from .em import EmRun, sample
from .prior import Prior

LEVEL = 0.95
_STEP = 1e-5  # in the logarithm of a chance
_LEAST_PRIOR = 0.05  # keeps chances off 0, where a logarithm has no curvature
_MOST_FREE = 2000  # chances whose curvature is found
_WORK, _FEWEST_STEPS = 6e10, 20_000  # for all differences; they are taken on a sample if need be
_IDLE = 1e-6  # a row with less count is as the prior has it


class Intervals(NamedTuple):
    """Each `[entry]`, and NaN if there are too many hidden chances."""

    low: Floats
    high: Floats
    looks: Floats  # the direct looks at the entry's row that the log is worth


def intervals(fit: EmRun, prior: float, rng: np.random.Generator) -> Intervals:
    from scipy.special import betaincinv

    population, climb = fit.population, fit
    if prior < _LEAST_PRIOR:
        start = 0.999 * fit.chances + 0.001 * population.guessed
        climb = EmRun(population, fit.histories, Prior(population, _LEAST_PRIOR), start).run()
    chances, added = climb.chances, population.totals(climb.prior.counts)
    counts = population.expected(chances, fit.histories)[1]
    direct, spread = population.totals(counts) + added, chances * (1 - chances)
    variances = np.maximum(_variances(climb, counts, rng), spread / direct) + 1e-300
    own = np.where(spread > 1e-12, spread / variances, direct)
    tails = np.array([[1 - LEVEL], [1 + LEVEL]]) / 2
    low, high = betaincinv(own * chances + 0.5, own * (1 - chances) + 0.5, tails)
    fixed = population.totals(np.ones(len(chances))) == 1
    looks = np.where(fixed, direct, population.totals(spread) / population.totals(variances))
    return Intervals(
        np.where(fixed, 1, np.minimum(low, fit.chances)),
        np.maximum(high, fit.chances),
        np.maximum(looks - added, 0),
    )


def _variances(climb: EmRun, counts: Floats, rng: np.random.Generator) -> Floats:
    """0 where it is just that of the counts."""
    population, chances, rows = climb.population, climb.chances, climb.population.total_of
    order = np.lexsort((-chances, rows))
    largest = order[np.searchsorted(rows[order], rows)]  # of the entry's row; the rest are free
    free = np.flatnonzero((largest != np.arange(len(rows))) & (population.totals(counts) > _IDLE))
    probe = population.normalised(chances * np.exp(0.1 * rng.standard_normal(len(rows))))
    moved = population.expected(probe, climb.histories)[1] - counts
    if not len(free) or np.abs(moved).max() < 1e-9 * counts.max():  # nothing is hidden
        return np.zeros(len(rows))
    if len(free) > _MOST_FREE:
        return np.full(len(rows), np.nan)
    few = sample(climb.histories, max(_WORK / len(free) / population.work, _FEWEST_STEPS), rng)

    def slope(entry: int | None) -> Floats:
        """Of the sample's log-likelihood, but for the part that the counts alone would give."""
        check_stop()
        there = population.normalised(chances * np.exp(_STEP * (np.arange(len(rows)) == entry)))
        own = population.expected(there, few)[1]
        return (own - chances * population.totals(own))[free]

    slopes = np.array(each(slope, [None, *free.tolist()], few.steps * population.work))
    missing = (slopes[1:] - slopes[0]) / _STEP * (climb.histories.steps / few.steps)
    # How each chance moves with the logarithm of each free one.
    sway = (rows[:, None] == rows[free]) * -np.outer(chances, chances[free])
    sway[free, np.arange(len(free))] += chances[free]
    totals = population.totals(counts + climb.prior.counts)[free]
    complete = totals[:, None] * sway[free]
    scale = np.sqrt(np.maximum(np.diag(complete), 1e-300))
    curvature = (complete - (missing + missing.T) / 2) / np.outer(scale, scale)
    sizes, axes = np.linalg.eigh(curvature)
    # No direction is less sure than the prior alone would leave it.
    least = (population.totals(climb.prior.counts)[free] / totals) @ axes**2
    variances: Floats = ((sway / scale) @ axes) ** 2 @ (1 / np.maximum(sizes, least / 4))
    return variances
