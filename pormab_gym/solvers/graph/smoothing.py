"""Smoothed maxima over actions, which make an arm's value differentiable in its charges.

With values `q[a]` and a temperature `T`, each of them chooses the distribution `p` that maximises
`p . q + T * H(p)`, and its value is that maximum.

- The sparsemax (Martins and Astudillo 2016) has `H(p) = (1 - p . p) / 2`. It mixes only the actions
  that are nearly as good as the best, and takes no exponentials. The search for prices uses it.
- The softmax has Shannon's entropy. Planners use it, because they need its long tails.

A smoothed value is never reported as a bound. It only steers the search.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel, leaf, routine
from ..._jit.simd import Four
from ..._util.arrays import Floats
from .sparse_loops import greater, lesser

# An action that is this many temperatures behind the best has a softmax weight below 1e-10.
_SOFTMAX_CUTOFF = 25


class Smoothing(NamedTuple):
    """At a temperature of 0 there is none, and the first of the best actions is taken."""

    temperature: float
    is_softmax: bool


NO_SMOOTHING = Smoothing(0.0, False)


def sparsemax(temperature: float) -> Smoothing:
    return Smoothing(float(temperature), False)


def softmax(temperature: float) -> Smoothing:
    return Smoothing(float(temperature), bool(temperature > 0))


def smoothed_policy(values: Floats, smoothing: Smoothing) -> Floats:
    """Return the probabilities `[row, action]` for `values[row, action]`."""
    policy = np.array(values, order="C")
    _smooth_rows(policy, smoothing)
    return policy


@bare_kernel
def _smooth_rows(values: Floats, smoothing: Smoothing) -> None:
    for row in range(len(values)):
        smooth_max(values[row], smoothing)


@routine
def smooth_max(values: Floats, smoothing: Smoothing) -> float:
    """Overwrite `values[action]` with the policy's probabilities, and return the smoothed value."""
    n_actions, temperature = len(values), smoothing.temperature
    best, second_best, best_action = values[0], -np.inf, 0
    for action in range(1, n_actions):
        best_action = action if values[action] > best else best_action
        second_best = max(second_best, min(best, values[action]))
        best = max(best, values[action])
    if smoothing.is_softmax:
        total = 0.0
        for action in range(n_actions):
            behind = (best - values[action]) / temperature
            values[action] = np.exp(-behind) if 0 < behind < _SOFTMAX_CUTOFF else behind == 0
            total += values[action]
        if not total > 1:
            return float(best)
        for action in range(n_actions):
            values[action] /= total
        return float(best + temperature * np.log(total))
    if not best - second_best < temperature:
        for action in range(n_actions):
            values[action] = action == best_action
        return float(best)

    # The sparsemax is the Euclidean projection of the scaled values onto the simplex. Its
    # probabilities are their excesses over the threshold at which those excesses add up to 1.
    scale = 1 / temperature
    for action in range(n_actions):
        values[action] = (values[action] - best) * scale
    threshold, support_size = -1.0, 0.0
    for _ in range(n_actions):
        total, n_above = -1.0, 0.0
        for action in range(n_actions):
            is_above = values[action] > threshold
            total += values[action] if is_above else 0.0
            n_above += is_above
        if n_above == support_size:
            break
        threshold, support_size = total / n_above, n_above
    squares = 0.0
    for action in range(n_actions):
        values[action] = max(values[action] - threshold, 0.0)
        squares += values[action] ** 2
    return float(best + temperature * (threshold + (1 + squares) / 2))


@leaf
def sparsemax_of_four(values: Four, temperature: float) -> tuple[float, Four]:
    """Return `smooth_max`'s value and policy for four actions, with no branch on their values."""
    a, b, c, d = values
    best = greater(greater(a, b), greater(c, d))
    if temperature == 0:
        first = a == best
        second = (a != best) & (b == best)
        third = (greater(a, b) != best) & (c == best)
        return best, (1.0 * first, 1.0 * second, 1.0 * third, 1.0 - (first | second | third))
    scale = 1 / temperature
    a, b, c, d = (a - best) * scale, (b - best) * scale, (c - best) * scale, (d - best) * scale
    # The threshold is the largest over k of (the sum of the k best values, less 1) / k.
    middle = lesser(greater(a, b), greater(c, d)), greater(lesser(a, b), lesser(c, d))
    best_two = greater(*middle) - 1
    best_three = best_two + lesser(*middle)
    threshold = greater(
        greater(-1.0, best_two * 0.5), greater(best_three * (1 / 3), (a + b + c + d - 1) * 0.25)
    )
    a, b = greater(a - threshold, 0.0), greater(b - threshold, 0.0)
    c, d = greater(c - threshold, 0.0), greater(d - threshold, 0.0)
    value = best + temperature * (threshold + 0.5 * (1 + (a * a + b * b) + (c * c + d * d)))
    return value, (a, b, c, d)
