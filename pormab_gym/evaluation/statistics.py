"""Means with 95% intervals, for one agent, for a pair and for a suite."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._util.arrays import Floats, standard_error

_RESAMPLES = 2000


class Estimate(NamedTuple):
    mean: float
    stderr: float  # NaN from a single episode
    margin: float  # half the width of the 95% interval


def _estimate(mean: float, parts: Sequence[tuple[float, float]]) -> Estimate:
    """From independent (standard error, degrees of freedom) parts, after Welch."""
    stderr = math.hypot(*(part for part, _ in parts))
    if not stderr > 0:
        return Estimate(mean, stderr, stderr)
    freedom = 1 / sum((part / stderr) ** 4 / degrees for part, degrees in parts)
    return Estimate(mean, stderr, float(stdtrit(freedom, 0.975)) * stderr)


def _of_mean(samples: Floats) -> tuple[float, int]:
    count = len(samples)
    return (float(standard_error(samples)), count - 1) if count > 1 else (math.nan, 1)


def _over_seeds(returns: Floats) -> list[tuple[float, int]]:
    return [_of_mean(returns.mean(axis=1))] if len(returns) > 1 else []


def summarise(returns: Floats) -> Estimate:
    """For `returns[training seed, episode]`: the spread over both counts."""
    return _estimate(float(returns.mean()), [_of_mean(returns.mean(axis=0)), *_over_seeds(returns)])


def difference(one: Floats, other: Floats) -> Estimate:
    """`one` minus `other`, paired by episode, since both met the same luck."""
    return mean_difference([(one, other)])


def mean_difference(pairs: Sequence[tuple[Floats, Floats]]) -> Estimate:
    """The mean of such differences, over scenarios."""
    gaps = [one.mean(axis=0) - other.mean(axis=0) for one, other in pairs]
    weights = np.full(len(pairs), 1 / len(pairs))
    seeds = [part for pair in pairs for returns in pair for part in _over_seeds(returns)]
    parts = [_over_episodes(gaps, weights), *((error / len(pairs), n) for error, n in seeds)]
    return _estimate(float(weights @ [own.mean() for own in gaps]), parts)


def _deviations(by_scenario: Sequence[Floats]) -> Floats:
    """`[scenario, episode]`, such that the product of two rows is the covariance of their means.

    Scenarios play the same seeds, so like ones meet like luck. Episodes that one lacks are 0.
    """
    rows = np.zeros((len(by_scenario), max(map(len, by_scenario))))
    for row, own in zip(rows, by_scenario, strict=True):
        row[: len(own)] = (own - own.mean()) / math.sqrt(len(own) * max(len(own) - 1, 1))
    return rows


def _over_episodes(by_scenario: Sequence[Floats], weights: Floats) -> tuple[float, float]:
    """The standard error of a weighted sum of the scenarios' means, and its degrees of freedom."""
    errors, degrees = np.array([_of_mean(own) for own in by_scenario]).T
    if not (largest := (weights * errors).max()) > 0:
        return float(largest), 1
    shares = (weights * errors / largest) ** 2
    error = largest * np.linalg.norm(weights @ _deviations(by_scenario) / largest)
    return float(error), float(shares.sum() / (shares / degrees).sum())


def _middle_half(count: int) -> Floats:
    """Each sorted score's weight in the interquartile mean. Those at the edges count in part."""
    return 2 * np.diff(np.clip(np.linspace(0, 1, count + 1), 0.25, 0.75))


def interquartile_mean(scores: Floats) -> Floats:
    """The mean of the middle half along the last axis."""
    means: Floats = np.sort(scores, axis=-1) @ _middle_half(scores.shape[-1])
    return means


def suite_score(by_scenario: Sequence[Floats]) -> tuple[float, float, float]:
    """The interquartile mean of the scenarios' mean scores, and its 95% interval.

    The standard error is from a stratified bootstrap (Agarwal et al. 2021): the scenarios stay,
    and each one's training seeds are resampled. The episodes' errors are drawn for all scenarios
    together, from a normal law with their covariance. The interval is Student's on that, since the
    bootstrap's own percentiles are too narrow with a few seeds.
    """
    rng, episodes = np.random.default_rng(0), [scores.mean(axis=0) for scores in by_scenario]
    axes, sizes, _ = np.linalg.svd(_deviations(episodes), full_matrices=False)
    resampled = rng.standard_normal((_RESAMPLES, len(episodes))) @ (axes * sizes @ axes.T)
    for column, scores in enumerate(by_scenario):
        resampled[:, column] += scores.mean() + _resampled_errors(scores.mean(axis=1), rng)
    places = resampled.argsort(axis=1).argsort(axis=1)
    weights = _middle_half(len(by_scenario))[places].mean(axis=0)
    parts = [_over_episodes(episodes, weights)] + [
        (weight * error, degrees)
        for weight, scores in zip(weights, by_scenario, strict=True)
        for error, degrees in _over_seeds(scores)
    ]
    _, stderr, margin = _estimate(0.0, parts)
    if stderr > 0:
        margin *= float(interquartile_mean(resampled).std()) / stderr
    score = float(interquartile_mean(np.array([scores.mean() for scores in by_scenario])))
    return score, score - margin, score + margin


def _resampled_errors(samples: Floats, rng: np.random.Generator) -> Floats:
    """Errors of the mean of `samples`. Drawing n - 1 of n keeps their variance unbiased."""
    if len(samples) == 1:
        return np.zeros(_RESAMPLES)
    drawn = rng.choice(samples - samples.mean(), (_RESAMPLES, len(samples) - 1))
    errors: Floats = drawn.mean(axis=1)
    return errors
