"""Means with 95% intervals, for one agent, for a pair and for a suite."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..arrays import Floats

_RESAMPLES = 2000


class Estimate(NamedTuple):
    mean: float
    stderr: float  # NaN from a single episode
    margin: float  # half the width of the 95% interval


def _estimate(mean: float, parts: Sequence[tuple[float, int]]) -> Estimate:
    """From independent (variance of the mean, degrees of freedom) parts, after Welch."""
    variance = sum(part for part, _ in parts)
    if not variance > 0:
        return Estimate(mean, variance, variance)
    freedom = 1 / sum((part / variance) ** 2 / degrees for part, degrees in parts)
    stderr = math.sqrt(variance)
    return Estimate(mean, stderr, float(stdtrit(freedom, 0.975)) * stderr)


def _of_mean(samples: Floats) -> tuple[float, int]:
    count = len(samples)
    return (float(samples.var(ddof=1)) / count, count - 1) if count > 1 else (math.nan, 1)


def _over_seeds(returns: Floats) -> list[tuple[float, int]]:
    return [_of_mean(returns.mean(axis=1))] if len(returns) > 1 else []


def summarise(returns: Floats) -> Estimate:
    """For `returns[training seed, episode]`: the spread over both counts."""
    return _estimate(float(returns.mean()), [_of_mean(returns.mean(axis=0)), *_over_seeds(returns)])


def difference(one: Floats, other: Floats) -> Estimate:
    """`one` minus `other`, paired by episode, since both met the same luck."""
    gaps = one.mean(axis=0) - other.mean(axis=0)
    return _estimate(float(gaps.mean()), [_of_mean(gaps), *_over_seeds(one), *_over_seeds(other)])


def interquartile_mean(scores: Floats) -> Floats:
    """The mean of the middle half along the last axis, with the edges weighted in part."""
    edges = np.clip(np.linspace(0, 1, scores.shape[-1] + 1), 0.25, 0.75)
    means: Floats = np.sort(scores, axis=-1) @ (2 * np.diff(edges))
    return means


def suite_score(by_scenario: Sequence[Floats]) -> tuple[float, float, float]:
    """The interquartile mean of the scenarios' mean scores, and its 95% interval.

    The interval is a stratified bootstrap (Agarwal et al. 2021): the scenarios stay, and within
    each, `scores[training seed, episode]` is resampled along both axes.
    """
    rng = np.random.default_rng(0)
    resampled = np.empty((_RESAMPLES, len(by_scenario)))
    for column, scores in enumerate(by_scenario):
        seeds, episodes = scores.shape
        by_episode = scores.mean(axis=0)
        resampled[:, column] = [
            by_episode[rng.integers(episodes, size=episodes)].mean() for _ in range(_RESAMPLES)
        ]
        if seeds > 1:  # drawing n - 1 of n keeps the variance of a few seeds unbiased
            effects = scores.mean(axis=1) - scores.mean()
            resampled[:, column] += rng.choice(effects, (_RESAMPLES, seeds - 1)).mean(axis=1)
    low, high = np.quantile(interquartile_mean(resampled), [0.025, 0.975])
    means = np.array([scores.mean() for scores in by_scenario])
    return float(interquartile_mean(means)), float(low), float(high)
