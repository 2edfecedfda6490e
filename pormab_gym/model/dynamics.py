"""One arm's step: sampling it, and the belief update. Everything else is built on these.

Both signal timings define one kernel, the chance of a signal and a next state:

    K[action, signal, state, next] = transitions[action, state, next] * signals[action, x, signal]

where x is `state` or `next`. It is applied in this factored form and never stored.
"""

import numpy as np

from ..arrays import Floats, Indices
from ..compiled import leaf
from .luck import uniform
from .tables import (
    EMISSIONS,
    EMISSIONS_CDF,
    FROM_NEXT,
    MOVES,
    MOVES_CDF,
    SIGNALS,
    STATES,
    Tables,
)


@leaf
def pick(cdf: Floats, start: int, size: int, draw: float) -> int:
    """The outcome that a uniform `draw` selects from `cdf[start : start + size]`."""
    if size == 3:
        return int(draw >= cdf[np.uint64(start)]) + int(draw >= cdf[np.uint64(start + 1)])
    outcome = 0
    for index in range(size - 1):
        outcome += draw >= cdf[np.uint64(start + index)]
    return outcome


@leaf
def sample_step(
    tables: Tables, kind: int, action: int, state: int, key: np.uint64, arm: int
) -> tuple[int, int]:
    """Draw the next state and the signal. `key` belongs to the episode and the step."""
    layout, numbers = tables.layout, tables.numbers
    states, signals = layout[kind, STATES], layout[kind, SIGNALS]
    row = layout[kind, MOVES_CDF] + (action * states + state) * states
    following = pick(numbers, row, states, uniform(key, 2 * arm))
    shown = following if layout[kind, FROM_NEXT] else state
    row = layout[kind, EMISSIONS_CDF] + (action * states + shown) * signals
    return following, pick(numbers, row, signals, uniform(key, 2 * arm + 1))


@leaf
def apply_kernel(
    tables: Tables, kind: int, action: int, signal: int, mass: Floats, out: Floats
) -> float:
    """Write `mass @ K[action, signal]` to `out`, and return its sum."""
    states = tables.layout[kind, STATES]
    if states == 3:  # with a constant size, the compiler unrolls the loops
        return _apply_kernel(tables, kind, action, signal, mass, out, 3)
    if states == 2:
        return _apply_kernel(tables, kind, action, signal, mass, out, 2)
    return _apply_kernel(tables, kind, action, signal, mass, out, states)


@leaf
def _apply_kernel(
    tables: Tables, kind: int, action: int, signal: int, mass: Floats, out: Floats, states: int
) -> float:
    layout, numbers = tables.layout, tables.numbers
    signals, from_next = layout[kind, SIGNALS], layout[kind, FROM_NEXT]
    moves = layout[kind, MOVES] + action * states * states
    emissions = layout[kind, EMISSIONS] + action * states * signals + signal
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
    """Write the sum over signals of `K[action, signal] @ vectors[rows[signal]]`, for kind 0."""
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
    tables: Tables, kind: int, action: int, signal: int, belief: Floats, out: Floats
) -> float:
    """Write the posterior to `out`, and return the signal's probability. If 0, `out` is zeros."""
    total = apply_kernel(tables, kind, action, signal, belief, out)
    _normalise(out, total, tables.layout[kind, STATES], out)
    return total


@leaf
def _normalise(mass: Floats, total: float, states: int, out: Floats) -> None:
    if total > 0 and states == 3:
        out[0], out[1], out[2] = mass[0] / total, mass[1] / total, mass[2] / total
    elif total > 0:
        for state in range(states):
            out[state] = mass[state] / total


@leaf
def step_arm(
    tables: Tables,
    kind: int,
    action: int,
    state: int,
    belief: Floats,
    key: np.uint64,
    arm: int,
    scratch: Floats,
) -> tuple[int, int]:
    """`sample_step`, with `belief` updated in place."""
    following, signal = sample_step(tables, kind, action, state, key, arm)
    total = apply_kernel(tables, kind, action, signal, belief, scratch)
    _normalise(scratch, total, tables.layout[kind, STATES], belief)
    return following, signal
