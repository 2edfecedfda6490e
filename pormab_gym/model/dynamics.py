"""One arm's step: sampling it, and the Bayesian update of the belief. All else builds on these.

Write `T[a, s, t]` for the probability that action `a` takes state `s` to state `t`, and
`O[a, x, o]` for the probability of signal `o` in state `x`. An arm draws its signal either from the
state before the transition or from the state after it. After action `a` and signal `o`, the belief
`b` becomes::

    signal_from="current":    b'[t] = sum_s b[s] * O[a, s, o] * T[a, s, t] / P(o | b, a)
    signal_from="next":       b'[t] = O[a, t, o] * sum_s b[s] * T[a, s, t] / P(o | b, a)

The signal's probability `P(o | b, a)` is whatever makes `b'` sum to 1. The first timing is the
paper's, and the second is that of `.pomdp` files. Both are cases of one update, in terms of the
joint probability `K` of the signal and the next state::

    K[a, o, s, t] = T[a, s, t] * O[a, s, o]    or    T[a, s, t] * O[a, t, o]
    b' = b @ K[a, o] / P(o | b, a)             with  P(o | b, a) = sum(b @ K[a, o])

`K` is applied in this factored form, and is never stored. `propagate` and `all_outcomes` multiply
by it from the left, which moves a belief forwards. `expected_next_values` multiplies by it from the
right, which backs alpha vectors up.

Throughout, `numbers` is `Tables.numbers`, and `shape` says where the arm's arrays lie in it.
"""

from typing import NamedTuple

import numpy as np

from .._jit.decorators import kernel, leaf, routine
from .._jit.simd import Four, add, broadcast, count_pair_at_most, divide, load_four, multiply
from .._util.arrays import Floats, Ints
from .matrices import add_row, probability_at, row_entry, row_span
from .stochastic_table import FEW_STATES
from .tables import SIGNALS, STATES, ArmLayout, Matrix, Tables, layout_of


@leaf
def invert_cdf(cdf: Floats, start: int, size: int, draw: float) -> int:
    """The outcome that a uniform `draw` selects from the distribution `cdf[start:start + size]`."""
    if size == 3:  # This is the commonest size, and the compiler does not unroll the loop below.
        return int(count_pair_at_most(cdf, start, draw))
    outcome = 0
    for index in range(size - 1):
        outcome += draw >= cdf[np.uint64(start + index)]
    return outcome


@leaf
def _sample_column(numbers: Floats, matrix: Matrix, width: int, row: int, draw: float) -> int:
    """The column that a uniform `draw` selects from one row of a stochastic matrix."""
    if matrix.starts == 0:
        return invert_cdf(numbers, matrix.cdf + row * width, width, draw)
    first, count = row_span(numbers, matrix, width, row)
    column, _ = row_entry(
        numbers, matrix, first, invert_cdf(numbers, matrix.cdf + first, count, draw)
    )
    return column


@leaf
def sample_step(
    numbers: Floats, shape: ArmLayout, action: int, state: int, move: float, show: float
) -> tuple[int, int]:
    """Sample the next state from the uniform draw `move`, and the signal from the draw `show`."""
    first_row = action * shape.states
    next_state = _sample_column(numbers, shape.moves, shape.states, first_row + state, move)
    signal_row = first_row + (next_state if shape.from_next else state)
    return next_state, _sample_column(numbers, shape.emissions, shape.signals, signal_row, show)


@leaf
def update_belief(
    numbers: Floats, shape: ArmLayout, action: int, signal: int, belief: Floats, scratch: Floats
) -> float:
    """Update `belief[state]` in place, and return the signal's probability.

    If that is 0, the belief is left as it was. `scratch[state]` is overwritten.
    """
    if shape.states == 3:
        joint = _propagate_three_states(numbers, shape, action, signal, belief)
        probability = joint[0] + joint[1] + joint[2]
        if probability > 0:
            belief[0], belief[1], belief[2] = divide(joint, broadcast(probability))[:3]
        return probability
    probability = propagate(numbers, shape, action, signal, belief, scratch)
    if probability > 0:
        for state in range(shape.states):
            belief[state] = scratch[state] / probability
    return probability


@kernel
def update_one(tables: Tables, action: int, signal: int, belief: Floats, scratch: Floats) -> float:
    """`update_belief` for the first arm type in `tables`, to be called from Python."""
    return update_belief(tables.numbers, layout_of(tables, 0), action, signal, belief, scratch)


@leaf
def propagate(
    numbers: Floats, shape: ArmLayout, action: int, signal: int, mass: Floats, out: Floats
) -> float:
    """Write `mass @ K[action, signal]` to `out[next state]`, and return its sum.

    `mass[state]` is a belief that need not sum to 1. The three ways of computing the product add
    the same terms in the same order, so they agree to the last bit.
    """
    n_states, n_signals = shape.states, shape.signals
    if n_states > FEW_STATES:
        return _propagate_many_states(numbers, shape, action, signal, mass, out)
    # These are the offsets of T[action, 0, 0] and of O[action, 0, signal].
    transitions = shape.moves.chances + action * n_states * n_states
    likelihoods = shape.emissions.chances + action * n_states * n_signals + signal
    if n_states == 3:
        joints = _propagate_three_states(numbers, shape, action, signal, mass)
        out[0], out[1], out[2] = joints[:3]
        return joints[0] + joints[1] + joints[2]
    total = 0.0
    for next_state in range(n_states):
        joint = 0.0
        if shape.from_next:
            likelihood = numbers[np.uint64(likelihoods + next_state * n_signals)]
            if likelihood != 0:
                for state in range(n_states):
                    transition = numbers[np.uint64(transitions + state * n_states + next_state)]
                    joint += mass[state] * transition
                joint *= likelihood
        else:
            for state in range(n_states):
                likelihood = numbers[np.uint64(likelihoods + state * n_signals)]
                transition = numbers[np.uint64(transitions + state * n_states + next_state)]
                joint += mass[state] * likelihood * transition
        out[next_state] = joint
        total += joint
    return total


@leaf
def _propagate_three_states(
    numbers: Floats, shape: ArmLayout, action: int, signal: int, mass: Floats
) -> Four:
    """`mass @ K[action, signal]` for an arm of three states, in one vector register.

    The fourth lane is meaningless. Loading it reads one number past a row of `T`, which is safe
    because the table's cumulative sums follow it in `numbers`.
    """
    transitions = shape.moves.chances + action * 9
    first = shape.emissions.chances + action * 3 * shape.signals + signal
    likelihoods = (
        numbers[np.uint64(first)],
        numbers[np.uint64(first + shape.signals)],
        numbers[np.uint64(first + 2 * shape.signals)],
        1.0,
    )
    weight_0, weight_1, weight_2 = broadcast(mass[0]), broadcast(mass[1]), broadcast(mass[2])
    if not shape.from_next:
        weight_0 = multiply(weight_0, broadcast(likelihoods[0]))
        weight_1 = multiply(weight_1, broadcast(likelihoods[1]))
        weight_2 = multiply(weight_2, broadcast(likelihoods[2]))
    predicted = multiply(weight_0, load_four(numbers, transitions))
    predicted = add(predicted, multiply(weight_1, load_four(numbers, transitions + 3)))
    predicted = add(predicted, multiply(weight_2, load_four(numbers, transitions + 6)))
    return multiply(predicted, likelihoods) if shape.from_next else predicted


@routine
def _propagate_many_states(
    numbers: Floats, shape: ArmLayout, action: int, signal: int, mass: Floats, out: Floats
) -> float:
    """`propagate` for a large arm, which skips the zeros of `mass` and of sparse tables."""
    first_row = action * shape.states
    for state in range(shape.states):
        out[state] = 0.0
    low, high = shape.states, 0  # Only `out[low:high]` can be non-zero.
    for state in range(shape.states):
        weight = mass[state]
        if weight != 0:
            row = first_row + state
            if not shape.from_next:
                weight *= probability_at(numbers, shape.emissions, shape.signals, row, signal)
            row_low, row_high = add_row(numbers, shape.moves, shape.states, row, weight, out)
            low, high = min(low, row_low), max(high, row_high)
    total = 0.0
    for next_state in range(low, high):
        if shape.from_next and out[next_state] != 0:
            row = first_row + next_state
            out[next_state] *= probability_at(numbers, shape.emissions, shape.signals, row, signal)
        total += out[next_state]
    return total


class Outcomes(NamedTuple):
    """The input and output of `all_outcomes`: a sparse belief, and its successor for each signal.

    The successors are not normalised, so each one sums to the probability of its signal.
    """

    states: Ints  # [input entry]: the states in the belief's support, in increasing order
    mass: Floats  # [input entry]: their probabilities
    ends: Ints  # [signal + 1]: a signal's output entries run from ends[signal] to ends[signal + 1]
    following: Ints  # [output entry]: the next states, in increasing order for each signal
    masses: Floats  # [output entry]: the joint probability of the signal and the next state
    scratch: Floats  # [state]: all zeros between calls


def allocate_outcomes(tables: Tables) -> Outcomes:
    """Allocate `Outcomes` that are large enough for every arm type in `tables`."""
    n_states, n_signals = tables.layout[:, STATES], tables.layout[:, SIGNALS]
    max_states = n_states.max()
    max_entries = (n_states * n_signals).max()
    return Outcomes(
        states=np.empty(max_states, np.int64),
        mass=np.empty(max_states),
        ends=np.zeros(n_signals.max() + 1, np.int64),
        following=np.empty(max_entries, np.int64),
        masses=np.empty(max_entries),
        scratch=np.zeros(max_states),
    )


@routine
def all_outcomes(numbers: Floats, shape: ArmLayout, action: int, size: int, out: Outcomes) -> float:
    """`propagate` a sparse belief for every signal at once, and return its expected reward.

    The belief is in the first `size` entries of `out.states` and `out.mass`.
    """
    first_row = action * shape.states
    reward = 0.0
    for index in range(size):
        row = first_row + out.states[index]
        reward += out.mass[index] * numbers[np.uint64(shape.rewards + row)]
    # If the signal comes from the next state, one prediction of that state serves all signals.
    predicted = out.scratch
    n_entries = 0
    for signal in range(1 if shape.from_next else shape.signals):
        low, high = shape.states, 0  # Only `predicted[low:high]` can be non-zero.
        for index in range(size):
            row = first_row + out.states[index]
            weight = out.mass[index]
            if not shape.from_next:
                weight *= probability_at(numbers, shape.emissions, shape.signals, row, signal)
            if weight != 0:
                start, stop = add_row(numbers, shape.moves, shape.states, row, weight, predicted)
                low, high = min(low, start), max(high, stop)
        if shape.from_next:
            _split_by_signal(numbers, shape, first_row, low, high, out)
        else:
            for next_state in range(low, high):
                if predicted[next_state] != 0:
                    out.following[n_entries] = next_state
                    out.masses[n_entries] = predicted[next_state]
                    predicted[next_state] = 0.0
                    n_entries += 1
            out.ends[signal + 1] = n_entries
    return reward


@leaf
def _split_by_signal(
    numbers: Floats, shape: ArmLayout, first_row: int, low: int, high: int, out: Outcomes
) -> None:
    """Divide the predicted distribution `out.scratch[low:high]` among the signals, and clear it.

    This is a counting sort of the pairs of a next state and a signal, by their signal.
    """
    predicted, ends = out.scratch, out.ends
    for signal in range(shape.signals + 1):
        ends[signal] = 0
    # Count each signal's entries in `ends[signal + 1]`.
    for next_state in range(low, high):
        if predicted[next_state] != 0:
            first, count = row_span(numbers, shape.emissions, shape.signals, first_row + next_state)
            for index in range(count):
                signal, likelihood = row_entry(numbers, shape.emissions, first, index)
                ends[signal + 1] += predicted[next_state] * likelihood != 0
    # Replace each count by the position of the signal's first entry.
    n_entries = 0
    for signal in range(shape.signals):
        count = ends[signal + 1]
        ends[signal + 1] = n_entries
        n_entries += count
    # Write the entries, which moves each position on to the end of its signal's entries.
    for next_state in range(low, high):
        if predicted[next_state] != 0:
            first, count = row_span(numbers, shape.emissions, shape.signals, first_row + next_state)
            for index in range(count):
                signal, likelihood = row_entry(numbers, shape.emissions, first, index)
                joint = predicted[next_state] * likelihood
                if joint != 0:
                    position = ends[signal + 1]
                    out.following[position] = next_state
                    out.masses[position] = joint
                    ends[signal + 1] = position + 1
            predicted[next_state] = 0.0


@routine
def expected_next_values(
    numbers: Floats,
    shape: ArmLayout,
    action: int,
    states: Ints,
    places: Ints,
    vectors: Floats,
    rows: Ints,
    out: Floats,
    scratch: Floats,
) -> None:
    """Compute the expected next value in a backup of alpha vectors, at the given states::

        out[i] = sum over o and t of K[action, o, states[i], t] * vectors[rows[o], places[t]]

    `rows[signal]` is the alpha vector to follow after each signal, and `places[state]` is the
    column in which a vector holds that state's value. `scratch[state]` is overwritten.
    """
    first_row = action * shape.states
    # If the signal comes from the next state, its mean there is the same from every state before.
    reuse_means = shape.from_next and len(states) == shape.states
    if reuse_means:
        for state in range(shape.states):
            row = first_row + state
            scratch[state] = _mean_over_signals(numbers, shape, row, vectors, rows, state)
    for position in range(len(states)):
        state = states[position]
        first, count = row_span(numbers, shape.moves, shape.states, first_row + state)
        total = 0.0
        for index in range(count):
            next_state, transition = row_entry(numbers, shape.moves, first, index)
            if reuse_means:
                total += transition * scratch[np.uint64(next_state)]
            elif transition != 0:
                row = first_row + (next_state if shape.from_next else state)
                column = places[np.uint64(next_state)]
                total += transition * _mean_over_signals(numbers, shape, row, vectors, rows, column)
        out[position] = total


@leaf
def _mean_over_signals(
    numbers: Floats,
    shape: ArmLayout,
    signal_row: int,
    vectors: Floats,
    vector_of: Ints,
    column: int,
) -> float:
    """The mean of `vectors[vector_of[signal], column]` under one row of the table of signals."""
    first, count = row_span(numbers, shape.emissions, shape.signals, signal_row)
    total = 0.0
    for index in range(count):
        signal, likelihood = row_entry(numbers, shape.emissions, first, index)
        total += likelihood * vectors[np.uint64(vector_of[np.uint64(signal)]), np.uint64(column)]
    return total
