"""Means with 95% intervals: for one agent, for a pair of agents, and for a suite.

Returns have the axes `[training seed, episode]`. The error of a mean has independent components,
one from the episodes and one from each set of training seeds. With standard errors s_i on n_i
degrees of freedom, the interval is Student's with Welch's degrees of freedom::

    s^2 = sum_i s_i^2        n = s^4 / sum_i (s_i^4 / n_i)        margin = t(0.975, n) * s
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._util.arrays import Floats, standard_error

# This many bootstrap resamples give a standard error to within about 2%.
_RESAMPLES = 2000


class Estimate(NamedTuple):
    mean: float
    stderr: float  # It is NaN for a single episode.
    margin: float  # This is half the width of the 95% interval.


class _Component(NamedTuple):
    stderr: float
    degrees_of_freedom: float


def _welch(mean: float, components: Sequence[_Component]) -> Estimate:
    stderr = math.hypot(*(part.stderr for part in components))
    if not stderr > 0:
        return Estimate(mean, stderr, stderr)
    degrees = 1 / sum((part.stderr / stderr) ** 4 / part.degrees_of_freedom for part in components)
    return Estimate(mean, stderr, float(stdtrit(degrees, 0.975)) * stderr)


def _error_of_mean(samples: Floats) -> _Component:
    if len(samples) <= 1:
        return _Component(math.nan, 1)
    return _Component(float(standard_error(samples)), len(samples) - 1)


def _seed_errors(returns: Floats, weight: float = 1.0) -> list[_Component]:
    """Return the error that training seeds add to `weight` times the mean, if there are several."""
    if len(returns) <= 1:
        return []
    stderr, degrees = _error_of_mean(returns.mean(axis=1))
    return [_Component(weight * stderr, degrees)]


def summarise(returns: Floats) -> Estimate:
    """Estimate the mean of `returns[training seed, episode]`."""
    episode_error = _error_of_mean(returns.mean(axis=0))
    return _welch(float(returns.mean()), [episode_error, *_seed_errors(returns)])


def difference(first: Floats, second: Floats) -> Estimate:
    """Estimate `first` minus `second`, paired by episode, as both met the same random streams."""
    return mean_difference([(first, second)])


def mean_difference(pairs: Sequence[tuple[Floats, Floats]]) -> Estimate:
    """Estimate the mean over scenarios of the paired `difference` on each."""
    differences = [first.mean(axis=0) - second.mean(axis=0) for first, second in pairs]
    weights = np.full(len(pairs), 1 / len(pairs))
    components = [_episode_error(differences, weights)]
    for first, second in pairs:
        for stderr, degrees in _seed_errors(first) + _seed_errors(second):
            components.append(_Component(stderr / len(pairs), degrees))
    return _welch(float(weights @ [samples.mean() for samples in differences]), components)


def _covariance_factor(by_scenario: Sequence[Floats]) -> Floats:
    """Return F`[scenario, episode]`, such that F F' is the covariance of the scenarios' means.

    Scenarios play the same episode seeds, so their means are correlated. A scenario with fewer
    episodes than others is padded with zeros.
    """
    factor = np.zeros((len(by_scenario), max(map(len, by_scenario))))
    for row, samples in zip(factor, by_scenario, strict=True):
        count = len(samples)
        row[:count] = (samples - samples.mean()) / math.sqrt(count * max(count - 1, 1))
    return factor


def _episode_error(by_scenario: Sequence[Floats], weights: Floats) -> _Component:
    """Return the error that the episodes add to a weighted sum of the scenarios' means."""
    errors, degrees = np.array([_error_of_mean(samples) for samples in by_scenario]).T
    scale = (weights * errors).max()  # Dividing by it keeps the squares from overflowing.
    if not scale > 0:
        return _Component(float(scale), 1)
    variances = (weights * errors / scale) ** 2
    stderr = scale * np.linalg.norm(weights @ _covariance_factor(by_scenario) / scale)
    return _Component(float(stderr), float(variances.sum() / (variances / degrees).sum()))


def _interquartile_weights(count: int) -> Floats:
    """Return each sorted score's weight in the interquartile mean. Edge scores count in part."""
    return 2 * np.diff(np.clip(np.linspace(0, 1, count + 1), 0.25, 0.75))


def interquartile_mean(scores: Floats) -> Floats:
    """Return the mean of the middle half along the last axis."""
    means: Floats = np.sort(scores, axis=-1) @ _interquartile_weights(scores.shape[-1])
    return means


def suite_score(by_scenario: Sequence[Floats]) -> tuple[float, float, float]:
    """Return the interquartile mean of the scenarios' mean scores, and the ends of its interval.

    The standard error is from a stratified bootstrap (Agarwal et al. 2021): the scenarios stay
    fixed, and each one's training seeds are resampled. The episodes' errors are drawn for all
    scenarios together, from a normal distribution with their covariance. The interval is Student's
    on that standard error, since the bootstrap's percentiles are too narrow with a few seeds.
    """
    rng = np.random.default_rng(0)
    episode_scores = [scores.mean(axis=0) for scores in by_scenario]
    axes, singular_values, _ = np.linalg.svd(
        _covariance_factor(episode_scores), full_matrices=False
    )
    covariance_root = axes * singular_values @ axes.T
    resampled = rng.standard_normal((_RESAMPLES, len(by_scenario))) @ covariance_root
    for column, scores in enumerate(by_scenario):
        resampled[:, column] += scores.mean() + _bootstrap_errors(scores.mean(axis=1), rng)
    # The degrees of freedom are those of a weighted mean with the scenarios' average weights.
    ranks = resampled.argsort(axis=1).argsort(axis=1)
    weights = _interquartile_weights(len(by_scenario))[ranks].mean(axis=0)
    components = [_episode_error(episode_scores, weights)]
    for weight, scores in zip(weights, by_scenario, strict=True):
        components += _seed_errors(scores, weight)
    _, stderr, margin = _welch(0.0, components)
    if stderr > 0:
        margin *= float(interquartile_mean(resampled).std()) / stderr
    score = float(interquartile_mean(np.array([scores.mean() for scores in by_scenario])))
    return score, score - margin, score + margin


def _bootstrap_errors(samples: Floats, rng: np.random.Generator) -> Floats:
    """Resample the error of the mean. Drawing n - 1 of n samples keeps its variance unbiased."""
    if len(samples) == 1:
        return np.zeros(_RESAMPLES)
    drawn = rng.choice(samples - samples.mean(), (_RESAMPLES, len(samples) - 1))
    errors: Floats = drawn.mean(axis=1)
    return errors
