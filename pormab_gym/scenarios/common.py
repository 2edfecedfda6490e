"""Helpers for building a family's signals, parameters, start states and budget."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats
from .._util.errors import check_integer
from ..model.arm import Arm

# Equal arms share one solve, so a limit on the number of types keeps large problems quick.
DEFAULT_TYPES = 20


def with_noise(signals: ArrayLike, noise: ArrayLike) -> Floats:
    """Replace each signal, with probability `noise`, by any that the same action can give.

    Args:
        signals: `[action, state, signal]`, the probabilities without noise.
        noise: one probability for all actions, or `[action]`.
    """
    noiseless = np.asarray(signals, dtype=np.float64)
    possible = noiseless.any(axis=1, keepdims=True)  # [action, 1, signal]
    n_possible = possible.sum(axis=2, keepdims=True)
    probability = np.reshape(np.asarray(noise, dtype=np.float64), (-1, 1, 1))
    noisy: Floats = (1 - probability) * noiseless + probability * possible / n_possible
    return noisy


def identity_signals(n_actions: int, n_states: int) -> Floats:
    """`[action, state, signal]` for an arm in which every action reveals the state."""
    return np.tile(np.eye(n_states), (n_actions, 1, 1))


def draw_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A uniform draw, rounded to three decimals so that an exported file is easy to read."""
    return round(low + (high - low) * rng.random(), 3)


def portable(values: ArrayLike) -> Floats:
    """Round off the last bits, which vary between processors and would change a fingerprint."""
    return np.asarray(values, dtype=np.float64).round(14)


def draw_arms(
    draw_type: Callable[[np.random.Generator], Arm],
    arms: int,
    types: int | None,
    instance_seed: int,
) -> list[Arm]:
    """Draw `types` different arms, and repeat them in equal blocks to make `arms` arms.

    The types are drawn in order, so asking for more types leaves the first ones as they were.
    """
    n_types = min(arms, DEFAULT_TYPES if types is None else check_integer("types", types, 1))
    rng = np.random.default_rng(instance_seed)
    arm_types = [draw_type(rng) for _ in range(n_types)]
    return [arm_types[index * n_types // arms] for index in range(arms)]


def with_known_starts(arm: Arm, arms: int, shares: Sequence[float], offset: float) -> list[Arm]:
    """Make `arms` copies of an arm, each of which starts in a state that the agent knows.

    `shares[state]` of the copies start in each state. The shares are rounded to whole arms by
    systematic sampling, whose `offset` is between 0 and 1.
    """
    quantiles = (np.arange(arms) + offset) / max(arms, 1)
    start_states = np.searchsorted(np.cumsum(shares)[:-1], quantiles)
    starting_in = [arm.replace(belief=certain) for certain in np.eye(arm.n_states)]
    return [starting_in[state] for state in start_states]


def scaled_budget(arms: int, per_arm: float, at_least: float) -> float:
    """A whole budget in proportion to the number of arms, with a floor for small problems."""
    return max(round(arms * per_arm), at_least)
