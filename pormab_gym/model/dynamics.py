"""One arm's step: sampling it, and the belief update. Everything else is built on these.

Both signal timings define one kernel, the chance of a signal and a next state:

    K[action, signal, state, next] = transitions[action, state, next] * signals[action, x, signal]

where x is `state` or `next`. It is applied in this factored form and never stored.
"""

import numpy as np

from ..arrays import Floats, Indices
from ..compiled import leaf
from .tables import EMISSIONS, FROM_NEXT, MOVES, SIGNALS, STATES, Shape, Tables


@leaf
def pick(cdf: Floats, start: int, size: int, draw: float) -> int:
    """The outcome that a uniform `draw` selects from `cdf[start : start + size]`."""
    if size == 3:  # the commonest size, spelled out: the compiler does not unroll such loops
        return int(draw >= cdf[np.uint64(start)]) + int(draw >= cdf[np.uint64(start + 1)])
    outcome = 0
    for index in range(size - 1):
        outcome += draw >= cdf[np.uint64(start + index)]
    return outcome


@leaf
def sample_step(
    numbers: Floats, shape: Shape, action: int, state: int, move: float, show: float
) -> tuple[int, int]:
    """The next state and the signal, for the uniform draws `move` and `show`."""
    states, signals = shape.states, shape.signals
    row = shape.moves_cdf + (action * states + state) * states
    following = pick(numbers, row, states, move)
    shown = following if shape.from_next else state
    row = shape.emissions_cdf + (action * states + shown) * signals
    return following, pick(numbers, row, signals, show)


Triple = tuple[float, float, float]


@leaf
def _column(numbers: Floats, at: int, step: int) -> Triple:
    return numbers[np.uint64(at)], numbers[np.uint64(at + step)], numbers[np.uint64(at + 2 * step)]


@leaf
def _times(one: Triple, other: Triple) -> Triple:
    return one[0] * other[0], one[1] * other[1], one[2] * other[2]


@leaf
def _sum(triple: Triple) -> float:
    return triple[0] + triple[1] + triple[2]


@leaf
def propagate(
    numbers: Floats, shape: Shape, action: int, signal: int, mass: Floats, out: Floats
) -> float:
    """Write `mass @ K[action, signal]` to `out`, and return its sum."""
    states, signals, from_next = shape.states, shape.signals, shape.from_next
    moves = shape.moves + action * states * states
    emissions = shape.emissions + action * states * signals + signal
    if states == 3:
        seen = _column(numbers, emissions, signals)
        before = _times((mass[0], mass[1], mass[2]), (1.0, 1.0, 1.0) if from_next else seen)
        moved = (
            _sum(_times(before, _column(numbers, moves, 3))),
            _sum(_times(before, _column(numbers, moves + 1, 3))),
            _sum(_times(before, _column(numbers, moves + 2, 3))),
        )
        after = _times(moved, seen) if from_next else moved
        out[0], out[1], out[2] = after
        return _sum(after)
    total = 0.0
    # Unsigned indices spare the check for negative ones.
    for following in range(states):
        chance = 0.0
        if from_next:
            likelihood = numbers[np.uint64(emissions + following * signals)]
            if likelihood != 0:
                for state in range(states):
                    chance += mass[state] * numbers[np.uint64(moves + state * states + following)]
                chance *= likelihood
        else:
            for state in range(states):
                chance += (
                    mass[state]
                    * numbers[np.uint64(emissions + state * signals)]
                    * numbers[np.uint64(moves + state * states + following)]
                )
        out[following] = chance
        total += chance
    return total


@leaf
def expect_next(
    tables: Tables, action: int, vectors: Floats, rows: Indices, out: Floats, scratch: Floats
) -> None:
    """Write the sum over signals of `K[action, signal] @ vectors[rows[signal]]`, for type 0."""
    layout, numbers = tables.layout, tables.numbers
    states, signals = layout[0, STATES], layout[0, SIGNALS]
    moves = layout[0, MOVES] + action * states * states
    emissions = layout[0, EMISSIONS] + action * states * signals
    if layout[0, FROM_NEXT]:
        for following in range(states):
            total = 0.0
            for signal in range(signals):
                likelihood = numbers[np.uint64(emissions + following * signals + signal)]
                total += likelihood * vectors[rows[signal], following]
            scratch[following] = total
        for state in range(states):
            total = 0.0
            for following in range(states):
                total += numbers[np.uint64(moves + state * states + following)] * scratch[following]
            out[state] = total
        return
    for state in range(states):
        out[state] = 0.0
        for signal in range(signals):
            likelihood = numbers[np.uint64(emissions + state * signals + signal)]
            if likelihood != 0:
                total = 0.0
                for following in range(states):
                    chance = numbers[np.uint64(moves + state * states + following)]
                    total += chance * vectors[rows[signal], following]
                out[state] += likelihood * total


@leaf
def update_belief(
    numbers: Floats, shape: Shape, action: int, signal: int, belief: Floats, scratch: Floats
) -> float:
    """Update `belief` in place, and return the signal's probability. If that is 0, it stays."""
    total = propagate(numbers, shape, action, signal, belief, scratch)
    if total > 0 and shape.states == 3:
        belief[0], belief[1], belief[2] = scratch[0] / total, scratch[1] / total, scratch[2] / total
    elif total > 0:
        for state in range(shape.states):
            belief[state] = scratch[state] / total
    return total
