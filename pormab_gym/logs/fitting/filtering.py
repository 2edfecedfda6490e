"""The belief filter, run over units' histories.

A log has gaps and baseline readings, which an arm does not. So the arm is *extended* in two ways:

- It gets one more signal, "not seen", whose likelihood is 1 in every state.
- Each action gets a reading-only copy, numbered `n_actions` higher, which gives the same signals
  and leaves the state as it is.

The ordinary belief update of `model/dynamics.py` then serves for every step of a history.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ..._jit.decorators import kernel, leaf
from ..._jit.threads import parallel_map
from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ...model.dynamics import propagate, update_belief
from ...model.stochastic_table import SparseRows, stochastic_table_of
from ...model.tables import BELIEF, FROM_NEXT, Tables, layout_of, pack
from .histories import Histories

# This stands in a history for the log's default signal, until `resolve_assumed` has checked it.
ASSUMED = -1


class Filtered(NamedTuple):
    beliefs: Floats  # [unit, state], after the last step
    impossible_at: Ints  # [unit]: the position of its first impossible signal, or -1


def extended_tables(arm: Arm) -> Tables:
    """Pack the arm with the signal "not seen", and with the reading-only copy of each action."""
    emissions = arm.emissions.entries
    n_rows = arm.n_actions * arm.n_states
    row_ends = emissions.starts[1:]
    with_unseen = SparseRows(
        emissions.starts + np.arange(n_rows + 1),
        np.insert(emissions.columns, row_ends, arm.n_signals),
        np.insert(emissions.values, row_ends, 1.0),
    )
    identities = SparseRows(
        np.arange(n_rows + 1), np.arange(n_rows) % arm.n_states, np.ones(n_rows)
    )
    # This cannot be an `Arm`, because its rows of signals add up to 2.
    extended = SimpleNamespace(
        moves=stochastic_table_of(
            (2 * arm.n_actions, arm.n_states, arm.n_states),
            SparseRows.joined([arm.moves.entries, identities]),
        ),
        emissions=stochastic_table_of(
            (2 * arm.n_actions, arm.n_states, arm.n_signals + 1),
            SparseRows.joined([with_unseen, with_unseen]),
        ),
        rewards=arm.rewards,
        costs=arm.costs,
        belief=arm.belief,
        signal_from=arm.signal_from,
    )
    return pack([extended], np.zeros(1, np.int64), 0.0)


def with_timing_of(histories: Histories, tables: Tables) -> Tables:
    """Return the tables with a step's transition and signal in the order of the histories."""
    layout = tables.layout.copy()
    layout[0, FROM_NEXT] = histories.from_next
    return tables._replace(layout=layout)


def step_work(arm: Arm) -> float:
    """Estimate the operations in one step of a pass over a history."""
    return 20 + 3 * arm.moves.size / arm.n_actions


def filter_histories(arm: Arm, histories: Histories) -> Filtered:
    """Filter each unit from the arm's start belief, up to any signal that is impossible."""
    tables = with_timing_of(histories, extended_tables(arm))
    parts = histories.parts(step_work(arm))
    filtered = parallel_map(lambda part: _filter(tables, part), parts, histories.n_steps)
    return Filtered(
        np.concatenate([part.beliefs for part in filtered]),
        np.concatenate([part.impossible_at for part in filtered]),
    )


def resolve_assumed(arm: Arm, histories: Histories, default_signal: int) -> None:
    """Replace each `ASSUMED` in place by the default signal, or by "not seen" if it is impossible.

    For example, a log of events has no rows for the weeks after a death, and those weeks do not
    show a living patient.
    """
    tables = with_timing_of(histories, extended_tables(arm))
    parts = histories.parts(step_work(arm))
    parallel_map(
        lambda part: _resolve_assumed(tables, part, default_signal), parts, histories.n_steps
    )


def predict_signals(arm: Arm, histories: Histories) -> Floats:
    """Return `[step, signal]`: each signal's probability, given the unit's past and the action.

    The steps are in the order of `histories.positions()`.
    """
    predictions = np.empty((histories.n_steps, arm.n_signals))
    _predict_signals(with_timing_of(histories, extended_tables(arm)), histories, predictions)
    return predictions


@leaf
def as_int64(number: np.int32) -> int:
    """Widen a number. Numba's `int` keeps 32 bits, for which the filter would compile again."""
    return np.int64(number)  # type: ignore[return-value]


@leaf
def copy_start_belief(tables: Tables, numbers: Floats, belief: Floats) -> None:
    """Write the start belief to `belief`, from `numbers` that are laid out as in `tables`."""
    for state in range(len(belief)):
        belief[state] = numbers[tables.layout[0, BELIEF] + state]


@kernel
def _filter(tables: Tables, histories: Histories) -> Filtered:
    shape = layout_of(tables, 0)
    n_units = len(histories.firsts)
    beliefs = np.empty((n_units, shape.states))
    impossible_at = np.full(n_units, -1)
    scratch = np.empty(shape.states)
    for unit in range(n_units):
        copy_start_belief(tables, tables.numbers, beliefs[unit])
        for position in range(histories.firsts[unit], histories.ends[unit]):
            action = as_int64(histories.actions[position])
            signal = as_int64(histories.signals[position])
            if update_belief(tables.numbers, shape, action, signal, beliefs[unit], scratch) == 0:
                impossible_at[unit] = position
                break
    return Filtered(beliefs, impossible_at)


@kernel
def _resolve_assumed(tables: Tables, histories: Histories, default_signal: int) -> None:
    shape = layout_of(tables, 0)
    numbers = tables.numbers
    unseen = shape.signals - 1
    belief = np.empty(shape.states)
    scratch = np.empty(shape.states)
    for unit in range(len(histories.firsts)):
        copy_start_belief(tables, numbers, belief)
        for position in range(histories.firsts[unit], histories.ends[unit]):
            action = as_int64(histories.actions[position])
            if histories.signals[position] == ASSUMED:
                is_possible = propagate(numbers, shape, action, default_signal, belief, scratch) > 0
                histories.signals[position] = default_signal if is_possible else unseen
            signal = as_int64(histories.signals[position])
            update_belief(numbers, shape, action, signal, belief, scratch)


@kernel
def _predict_signals(tables: Tables, histories: Histories, predictions: Floats) -> None:
    shape = layout_of(tables, 0)
    numbers = tables.numbers
    belief = np.empty(shape.states)
    scratch = np.empty(shape.states)
    step = 0
    for unit in range(len(histories.firsts)):
        copy_start_belief(tables, numbers, belief)
        for position in range(histories.firsts[unit], histories.ends[unit]):
            action = as_int64(histories.actions[position])
            for signal in range(predictions.shape[1]):
                predictions[step, signal] = propagate(
                    numbers, shape, action, signal, belief, scratch
                )
            observed = as_int64(histories.signals[position])
            update_belief(numbers, shape, action, observed, belief, scratch)
            step += 1
