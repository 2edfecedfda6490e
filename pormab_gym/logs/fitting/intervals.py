"""Intervals for the fitted probabilities, from the observed information.

In each distribution the largest probability is the reference, and the log-odds of the others
against it are the free parameters. With `J` the Jacobian of the probabilities `p` in those::

    observed information = complete information - missing information
    variance of p = diagonal of J @ inverse(observed information) @ J.T

The complete information is that of multinomials with the expected counts and the Dirichlet prior's
pseudo-counts. The missing information is what the hidden states and kinds take away. It is the
derivative of the expected counts, and is found by finite differences of the E step. The prior's
pull between kinds is left out, so that it adds no certainty.

A normal interval would fail near 0 and 1. So each variance is turned into an effective sample size
`n`, the number of direct observations that would give the same variance. The interval is
Jeffreys's for that many::

    n = p * (1 - p) / variance
    low, high = the 2.5% and 97.5% quantiles of Beta(n * p + 1/2, n * (1 - p) + 1/2)
"""

from typing import NamedTuple

import numpy as np

from ..._jit.threads import check_stop, parallel_map
from ..._util.arrays import Floats, Ints
from .em import EmRun
from .histories import Histories
from .mixture_model import MixtureModel
from .prior import Prior

LEVEL = 0.95
# This is the step of the finite differences, in the logarithm of a probability.
_DIFFERENCE_STEP = 1e-5
# A weaker prior is raised to this, because the log-odds of a probability of 0 have no information.
_MIN_PRIOR = 0.05
# With more free parameters than this no intervals are found, since each parameter takes an E step.
_MAX_FREE_PARAMETERS = 2000
# The units are sampled down so that all those E steps together take this many operations.
_MAX_WORK = 6e10
# That sample has at least this many steps, so that it still estimates the information well.
_MIN_SAMPLE_STEPS = 20_000
# A distribution with a smaller expected count was never used, and is as the prior has it.
_MIN_COUNT = 1e-6


class Intervals(NamedTuple):
    """Each array is `[entry]`, and is NaN if the model has too many free parameters."""

    low: Floats
    high: Floats
    looks: Floats  # the effective sample size of the entry's distribution, without the prior's


class _Mode(NamedTuple):
    """The maximum of the objective, at which the information is found."""

    model: MixtureModel
    histories: Histories
    prior: Prior
    probabilities: Floats  # [entry]


def find_intervals(
    model: MixtureModel,
    estimates: Floats,
    histories: Histories,
    prior_weight: float,
    rng: np.random.Generator,
) -> Intervals:
    """Find an interval around each of the `estimates` that EM gave with this weight of prior."""
    from scipy.special import betaincinv

    prior = Prior(model, max(prior_weight, _MIN_PRIOR))
    probabilities = estimates
    if prior_weight < _MIN_PRIOR:
        start = 0.999 * estimates + 0.001 * model.guessed
        probabilities = EmRun(model, histories, prior, start).run().probabilities
    mode = _Mode(model, histories, prior, probabilities)
    counts = model.e_step(probabilities, histories).counts
    prior_sizes = model.totals(mode.prior.dirichlet_counts)
    complete_sizes = model.totals(counts) + prior_sizes
    bernoulli_variances = probabilities * (1 - probabilities)
    # No estimate is more certain than it would be if nothing were hidden.
    complete_variances = bernoulli_variances / complete_sizes
    variances = np.maximum(_variances(mode, counts, rng), complete_variances) + 1e-300
    sizes = np.where(bernoulli_variances > 1e-12, bernoulli_variances / variances, complete_sizes)
    tails = np.array([[1 - LEVEL], [1 + LEVEL]]) / 2
    low, high = betaincinv(sizes * probabilities + 0.5, sizes * (1 - probabilities) + 0.5, tails)
    is_certain = model.is_certain()
    distribution_sizes = np.where(
        is_certain, complete_sizes, model.totals(bernoulli_variances) / model.totals(variances)
    )
    return Intervals(
        low=np.where(is_certain, 1, np.minimum(low, estimates)),
        high=np.maximum(high, estimates),
        looks=np.maximum(distribution_sizes - prior_sizes, 0),
    )


def _variances(mode: _Mode, counts: Floats, rng: np.random.Generator) -> Floats:
    """Return `[entry]` variances from the observed information, or zeros if nothing is hidden."""
    model = mode.model
    probabilities = mode.probabilities
    distribution = model.distribution
    n_entries = len(probabilities)
    order = np.lexsort((-probabilities, distribution))
    reference = order[np.searchsorted(distribution[order], distribution)]  # [entry]
    free = np.flatnonzero((reference != np.arange(n_entries)) & (model.totals(counts) > _MIN_COUNT))
    if _is_fully_observed(mode, counts, rng) or not len(free):
        return np.zeros(n_entries)
    if len(free) > _MAX_FREE_PARAMETERS:
        return np.full(n_entries, np.nan)

    same_distribution = distribution[:, None] == distribution[free]
    jacobian = np.where(same_distribution, -np.outer(probabilities, probabilities[free]), 0.0)
    jacobian[free, np.arange(len(free))] += probabilities[free]  # [entry, free parameter]
    sizes = model.totals(counts + mode.prior.dirichlet_counts)[free]
    complete = sizes[:, None] * jacobian[free]
    observed = complete - _missing_information(mode, free, rng)

    # The information is inverted on a scale on which the complete information has a unit diagonal.
    scale = np.sqrt(np.maximum(np.diag(complete), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(observed / np.outer(scale, scale))
    # Noise can leave an eigenvalue at or below 0 in a direction that the log cannot determine. So
    # every direction keeps at least a quarter of the information that the prior alone gives it.
    prior_information = (model.totals(mode.prior.dirichlet_counts)[free] / sizes) @ eigenvectors**2
    eigenvalues = np.maximum(eigenvalues, prior_information / 4)
    variances: Floats = ((jacobian / scale) @ eigenvectors) ** 2 @ (1 / eigenvalues)
    return variances


def _is_fully_observed(mode: _Mode, counts: Floats, rng: np.random.Generator) -> bool:
    """Return whether the expected counts stay the same when the probabilities are perturbed."""
    factors = np.exp(0.1 * rng.standard_normal(len(counts)))
    perturbed = mode.model.normalised(mode.probabilities * factors)
    changes = mode.model.e_step(perturbed, mode.histories).counts - counts
    return bool(np.abs(changes).max() < 1e-9 * counts.max())


def _missing_information(mode: _Mode, free: Ints, rng: np.random.Generator) -> Floats:
    """Return `[free parameter, free parameter]`, estimated on a sample if the log is large."""
    model = mode.model
    n_steps = max(_MAX_WORK / len(free) / model.step_work, _MIN_SAMPLE_STEPS)
    sample = mode.histories.sample(n_steps, rng)

    def score(perturbed_entry: int | None) -> Floats:
        """Return the complete-data score at the mode, with counts expected at a point beside it."""
        check_stop()
        is_perturbed = np.arange(len(mode.probabilities)) == perturbed_entry
        point = model.normalised(mode.probabilities * np.exp(_DIFFERENCE_STEP * is_perturbed))
        counts = model.e_step(point, sample).counts
        return (counts - mode.probabilities * model.totals(counts))[free]

    scores = np.array(parallel_map(score, [None, *free.tolist()], sample.n_steps * model.step_work))
    upscaling = mode.histories.n_steps / sample.n_steps
    derivatives = (scores[1:] - scores[0]) / _DIFFERENCE_STEP * upscaling
    symmetric: Floats = (derivatives + derivatives.T) / 2
    return symmetric
