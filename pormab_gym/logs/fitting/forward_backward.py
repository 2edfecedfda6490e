"""The E step of Baum-Welch for a mixture of kinds: the scaled forward-backward algorithm.

A unit is of kind `k` with probability `w[k]`, and keeps its kind. Each kind has a start belief
`b[k]` and transitions `T[k]`, and all kinds share the signals `O`. In step `t` the unit gets action
`a` and shows signal `z`, which together give the matrix::

    K[t][s, s'] = O[a, s, z] * T[k][a, s, s']     if the signal is of the current state,
    K[t][s, s'] = T[k][a, s, s'] * O[a, s', z]    if it is of the next state.

The forward pass is the belief filter, and the backward pass is scaled by the same factors `c[t]`,
so that no history is long enough to underflow (Rabiner 1989)::

    alpha[0] = b[k]       c[t] = sum(alpha[t] @ K[t])       alpha[t + 1] = alpha[t] @ K[t] / c[t]
    beta[n] = r[k]        beta[t] = K[t] @ beta[t + 1] / c[t]

Here `r[k]` is the responsibility of kind `k` for the unit, and `L` is the unit's likelihood::

    L = sum over k of w[k] * product over t of c[t]       r[k] = w[k] * product over t of c[t] / L

Because `beta` starts at the responsibility, the expected counts come out weighted by it::

    start in s:                alpha[0][s] * beta[0][s]
    transition from s to s':   alpha[t][s] * K[t][s, s'] * beta[t + 1][s'] / c[t]
    signal z from s:           alpha[t][s] * beta[t][s], or the same at t + 1 for next-state signals

The tables are those of `filtering.extended_tables`, so missing signals need no special case.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit.decorators import kernel, leaf, routine
from ..._util.arrays import Floats
from ...model.dynamics import propagate
from ...model.matrices import probability_at, row_entry, row_span
from ...model.stochastic_table import FEW_STATES
from ...model.tables import BELIEF, ArmLayout, Tables, layout_of, shifted
from .filtering import as_int64, copy_start_belief
from .histories import Histories

# Logarithms are slow, so the running product of `c[t]` is added to its logarithm only below this.
_MIN_PRODUCT = 1e-100
# A smaller probability counts as zero, because dividing by it could overflow.
_MIN_PROBABILITY = 1e-200
# A kind with a smaller responsibility, beside the likeliest kind's, gets no backward pass.
_MIN_RESPONSIBILITY = 1e-16


class Statistics(NamedTuple):
    """The expected sufficient statistics of some units, and their log-likelihoods."""

    log_likelihoods: Floats  # [unit]
    # [kind, number]: the count of each start state and transition, at its probability's index.
    counts: Floats
    signal_counts: Floats  # [action * state, signal]; it has no rows unless signals are learned


class _History(NamedTuple):
    """The steps of one unit."""

    actions: NDArray[np.int32]
    signals: NDArray[np.int32]


class _Workspace(NamedTuple):
    """The arrays that the passes use for one unit after another."""

    alpha: Floats  # [step + 1, kind, state]
    scales: Floats  # [step, kind]: `1 / c[t]`, or 0 after an impossible signal
    log_joint: Floats  # [kind]: the logarithm of `w[k]` times the product of `c[t]`
    products: Floats  # [kind]: the factors that are not yet in `log_joint`
    beta: Floats  # [state]
    scaled_beta: (
        Floats  # [state]: `beta[t + 1] / c[t]`, times the likelihood of a next-state signal
    )


@kernel
def forward_backward(
    tables: Tables,
    numbers: Floats,
    shares: Floats,
    histories: Histories,
    with_counts: bool,
    n_signal_rows: int,
) -> Statistics:
    """Run the E step over some units.

    Args:
        tables: The extended arm, of which only the layout is used.
        numbers: `[kind, number]`, each kind's probabilities, laid out as `tables.numbers` is.
        shares: `[kind]`, the mixture's weights.
        histories: The units.
        with_counts: If false, only the forward pass is run, and the counts stay zero.
        n_signal_rows: The rows of `signal_counts`, or 0 if the signals are not to be counted.
    """
    shape = layout_of(tables, 0)
    n_kinds = len(shares)
    n_units = len(histories.firsts)
    statistics = Statistics(
        np.empty(n_units), np.zeros(numbers.shape), np.zeros((n_signal_rows, shape.signals))
    )
    longest = 0
    for unit in range(n_units):
        longest = max(longest, histories.ends[unit] - histories.firsts[unit])
    workspace = _Workspace(
        alpha=np.empty((longest + 1, n_kinds, shape.states)),
        scales=np.empty((longest, n_kinds)),
        log_joint=np.empty(n_kinds),
        products=np.empty(n_kinds),
        beta=np.empty(shape.states),
        scaled_beta=np.empty(shape.states),
    )
    for unit in range(n_units):
        steps = slice(histories.firsts[unit], histories.ends[unit])
        history = _History(histories.actions[steps], histories.signals[steps])
        statistics.log_likelihoods[unit] = _add_unit_specialised(
            tables, numbers, shares, history, workspace, with_counts, statistics
        )
    return statistics


@routine
def _add_unit_specialised(
    tables: Tables,
    numbers: Floats,
    shares: Floats,
    history: _History,
    workspace: _Workspace,
    with_counts: bool,
    statistics: Statistics,
) -> float:
    """Call `_add_unit`, which is inlined once for each branch.

    In the first copy the compiler knows that there are three states, and in the first two that the
    tables are dense. That makes them faster, and changes no result.
    """
    shape = layout_of(tables, 0)
    zero = shape.states - shape.states  # A literal 0 would have a Numba type of its own.
    if shape.states == 3:
        three_states = ArmLayout(
            zero + 3, shape.signals, shape.from_next, shape.rewards, shape.moves, shape.emissions
        )
        dense = shifted(three_states, zero)
        return _add_unit(
            tables, dense, numbers, shares, history, workspace, with_counts, statistics
        )
    if shape.states <= FEW_STATES:
        dense = shifted(shape, zero)
        return _add_unit(
            tables, dense, numbers, shares, history, workspace, with_counts, statistics
        )
    return _add_unit(tables, shape, numbers, shares, history, workspace, with_counts, statistics)


@leaf
def _add_unit(
    tables: Tables,
    shape: ArmLayout,
    numbers: Floats,
    shares: Floats,
    history: _History,
    workspace: _Workspace,
    with_counts: bool,
    statistics: Statistics,
) -> float:
    """Add one unit's expected counts to `statistics`, and return its log-likelihood."""
    _forward(tables, shape, numbers, shares, history, workspace)
    largest = -np.inf
    for kind in range(len(shares)):
        largest = max(largest, workspace.log_joint[kind])
    if largest == -np.inf:
        return largest
    total = 0.0
    for kind in range(len(shares)):
        total += math.exp(workspace.log_joint[kind] - largest)
    for kind in range(len(shares)):
        weight = math.exp(workspace.log_joint[kind] - largest)
        if with_counts and weight > _MIN_RESPONSIBILITY:
            for state in range(shape.states):
                workspace.beta[state] = weight / total
            _backward(shape, numbers[kind], history, workspace, kind, statistics)
            for state in range(shape.states):
                posterior = workspace.alpha[0, kind, state] * workspace.beta[state]
                statistics.counts[kind, tables.layout[0, BELIEF] + state] += posterior
    return largest + math.log(total)


@leaf
def _forward(
    tables: Tables,
    shape: ArmLayout,
    numbers: Floats,
    shares: Floats,
    history: _History,
    workspace: _Workspace,
) -> None:
    """Fill the workspace's `alpha`, `scales` and `log_joint`, for all kinds."""
    alpha = workspace.alpha
    log_joint = workspace.log_joint
    products = workspace.products
    for kind in range(len(shares)):
        copy_start_belief(tables, numbers[kind], alpha[0, kind])
        log_joint[kind] = math.log(shares[kind])
        products[kind] = 1.0
    for step in range(len(history.actions)):
        action = as_int64(history.actions[step])
        signal = as_int64(history.signals[step])
        # The kinds are the inner loop, so that the processor can overlap their independent work.
        for kind in range(len(shares)):
            after = alpha[step + 1, kind]
            probability = propagate(numbers[kind], shape, action, signal, alpha[step, kind], after)
            scale = 1 / probability if probability > _MIN_PROBABILITY else 0.0
            workspace.scales[step, kind] = scale
            for state in range(shape.states):
                after[state] *= scale
            products[kind] *= probability if probability > _MIN_PROBABILITY else 0.0
            if products[kind] < _MIN_PRODUCT:
                log_joint[kind] += math.log(products[kind])
                products[kind] = 1.0
    for kind in range(len(shares)):
        log_joint[kind] += math.log(products[kind])


@leaf
def _backward(
    shape: ArmLayout,
    numbers: Floats,
    history: _History,
    workspace: _Workspace,
    kind: int,
    statistics: Statistics,
) -> None:
    """Take `workspace.beta` from the last step to the first, counting transitions and signals.

    Unsigned indices spare Numba's check for negative ones.
    """
    beta = workspace.beta
    scaled_beta = workspace.scaled_beta
    counts = statistics.counts[kind]
    signal_counts = statistics.signal_counts
    n_states = shape.states
    last_step = len(history.actions) - 1
    for step in range(last_step, -1, -1):
        first_row = as_int64(history.actions[step]) * n_states
        signal = as_int64(history.signals[step])
        before = workspace.alpha[np.uint64(step), kind]
        after = workspace.alpha[np.uint64(step + 1), kind]
        for state in range(n_states):
            scaled_beta[state] = beta[state] * workspace.scales[np.uint64(step), kind]
            if shape.from_next and beta[state] != 0:
                row = first_row + state
                scaled_beta[state] *= probability_at(
                    numbers, shape.emissions, shape.signals, row, signal
                )
                if len(signal_counts):
                    signal_counts[row, signal] += after[state] * beta[state]
        # If signals come before transitions, none follows the last transition. Counting that one
        # would only repeat the current estimate, and slow EM down.
        transition_weight = 1.0 if shape.from_next or step < last_step else 0.0
        for state in range(n_states):
            row = first_row + state
            likelihood = 1.0 if before[state] > _MIN_PROBABILITY else 0.0
            row_sum = 0.0
            if n_states <= FEW_STATES or likelihood != 0:
                if not shape.from_next:
                    likelihood *= probability_at(
                        numbers, shape.emissions, shape.signals, row, signal
                    )
                weight = transition_weight * likelihood * before[state]
                first, n_entries = row_span(numbers, shape.moves, n_states, row)
                for index in range(n_entries):
                    next_state, probability = row_entry(numbers, shape.moves, first, index)
                    term = probability * scaled_beta[np.uint64(next_state)]
                    counts[np.uint64(shape.moves.chances + first + index)] += weight * term
                    row_sum += term
            beta[state] = likelihood * row_sum
            if len(signal_counts) and not shape.from_next:
                signal_counts[row, signal] += before[state] * beta[state]
