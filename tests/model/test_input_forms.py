"""Arms in the forms that papers and other libraries give them."""

import enum
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array, csc_matrix, csr_array, dok_array

import pormab_gym as pg

from support import random_arm

STAYING, SEEN = [[[0.6, 0.4], [0.4, 0.6]]] * 2, [np.eye(2)] * 2
ARM = random_arm(np.random.default_rng(0), 3, 2, 4)
SEEDS = st.integers(0, 2**32)


def test_an_observed_state_is_seen_before_acting_and_identity_signals_a_step_late():
    def optimum(signals, **timing):
        arm = pg.Arm(STAYING, signals, [[0, 0], [0, 1]], **timing)
        return pg.optimal_value(pg.Problem([arm] * 4, 1, 0.9, 20))

    later = (0.9 - 0.9**20) / 0.1  # the first state is not known
    assert optimum("observed") == pytest.approx(0.5 + 15 / 16 * later)
    assert optimum("observed") == optimum(SEEN, signal_from="next")
    with pytest.warns(UserWarning, match='a step late; write signals="observed"'):
        late = optimum(SEEN)
    assert late == optimum(SEEN, signal_from="current")
    assert late == pytest.approx(0.5 + (0.6 * 15 / 16 + 0.4 / 16) * later)


def test_the_timing_is_remarked_on_once_and_not_for_copies():
    with pytest.warns(UserWarning, match="a step late"):
        arm = pg.Arm(STAYING, SEEN, [0, 1])
    assert pickle.loads(pickle.dumps(arm.replace(costs=[0, 2]))).signal_from == "current"
    assert type(arm.signal_from) is str
    timing = enum.Enum("Timing", {"NEXT": "next"}, type=str).NEXT
    assert pg.Arm(STAYING, SEEN, [0, 1], signal_from=timing) == arm.replace(signal_from="next")
    assert arm.replace(signals="observed") == pg.Arm(STAYING, "observed", [0, 1])


@given(SEEDS, st.integers(2, 10), st.integers(2, 5))
def test_a_rounded_row_is_rescaled_and_a_slip_is_not(seed, states, decimals):
    def start(row):
        return pg.Arm([np.eye(states)], "observed", np.zeros(states), belief=row).belief

    row = np.random.default_rng(seed).dirichlet(np.full(states, 20)).round(decimals)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert start(row) == pytest.approx(row / row.sum(), rel=1e-14)
    assert len(caught) == (abs(row.sum() - 1) > 1.5e-5)
    row[0] += (states + 1) * 10.0**-decimals + 2e-5 * (decimals == 5)
    if (row.round(decimals - 1) != row.round(decimals)).any():
        with pytest.raises(pg.PormabError, match="belief sums to"):
            start(row)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("row", "read"),
    [
        ([0.17, 0.41, 0.41], True),
        ([0.13, 0.88], True),  # eighths
        ([0.99, 0, 0], True),
        ([0.17, 0.41, 0.51], False),
        ([0.171, 0.41, 0.41], False),
        ([0.3, 0.3, 0.3], False),
        ([0.5, 0.48, *[0] * 20], False),
        ([0.11, *[0.01] * 99], False),
    ],
)
def test_rounding_must_explain_the_miss(row, read, kind):
    tables = [np.tile(kind(row), (len(row), 1))] * 2, "observed", np.zeros(len(row))
    if read:
        with pytest.warns(UserWarning, match=rf"and {2 * len(row) - 1} more\); rescaled") as caught:
            assert pg.Arm(*tables).transitions[1, 1] == pytest.approx(np.divide(row, sum(row)))
        assert len(caught) == 1
    else:
        with pytest.raises(pg.PormabError, match=r"transitions\[action 0, state 0\] sums to"):
            pg.Arm(*tables)


def test_rewards_by_state_and_by_next_state():
    assert ARM.replace(rewards=[0, 0.5, 1]).rewards.tolist() == [[0, 0.5, 1]] * 2
    by_next = np.random.default_rng(1).normal(size=(2, 3, 3))
    means = np.einsum("asn,asn->as", ARM.transitions, by_next)
    for rewards in (by_next, by_next.tolist(), list(map(csr_array, by_next))):
        assert ARM.replace(rewards=rewards).rewards == pytest.approx(means)
    assert ARM.replace(rewards=csr_array(ARM.rewards)) == ARM


@given(SEEDS, st.sampled_from([1, 3, 30]), st.sampled_from([csr_array, csc_matrix, dok_array]))
def test_sparse_matrices_give_the_same_arm_as_arrays(seed, states, kind):
    rng = np.random.default_rng(seed)
    transitions = rng.random((2, states, states)) * (rng.random((2, states, states)) < 0.3)
    transitions += np.eye(states)
    transitions *= (1 + 1e-6) / transitions.sum(axis=2, keepdims=True)
    sparse, boxed = list(map(kind, transitions)), np.empty(2, object)
    boxed[0], boxed[1] = sparse
    dense = pg.Arm(transitions, transitions, transitions, signal_from="next")
    for table in (sparse, boxed, (sparse[0], transitions[1].tolist())):
        assert pg.Arm(table, table, table, signal_from="next") == dense
    assert np.array_equal(sparse[0].toarray(), transitions[0])


def test_a_sparse_array_may_have_three_axes():
    try:
        table = coo_array(ARM.transitions)
    except (TypeError, ValueError):
        pytest.skip("this SciPy has none")
    assert ARM.replace(transitions=table) == ARM


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": ARM.transitions.swapaxes(0, 1)}, r"\(3, 2, 3\).*swap the first two axes"),
        ({"transitions": np.moveaxis(ARM.transitions, 0, 2)}, r"moveaxis\(transitions, 2, 0\)"),
        ({"signals": ARM.signals.swapaxes(0, 1)}, "signals has shape.*swap the first two axes"),
        ({"rewards": ARM.rewards.T}, "rewards has shape.*swap the first two axes"),
        ({"rewards": [0, 1]}, r"rewards has shape \(2,\); it must be \[state\] = \(3\)"),
        ({"costs": [2, 5]}, "take 2 off each of this arm's costs, and 2 off the budget"),
        ({"costs": [5, 2]}, "put the cheapest action first, then take 2 off"),
        ({"costs": [1, 0]}, "put the cheapest action first$"),
        ({"signals": "observed", "signal_from": "current"}, "shows the next state, but"),
        ({"transitions": csr_array(np.eye(3))}, "one sparse matrix; give a list"),
        ({"transitions": [csr_array(np.eye(3)), np.eye(2)]}, "give all the same shape"),
        ({"transitions": [csr_array(1j * np.eye(3))] * 2}, "real numbers"),
        ({"transitions": [np.eye(3), csr_array(-np.eye(3))]}, r"1, state 0, next state 0\] is -1"),
        ({"signals": [np.eye(3), csr_array(np.diag([1, np.nan, 1]))]}, r"1, signal 1\] is nan"),
    ],
)
def test_a_usual_slip_is_named(changes, message):
    with pytest.raises(pg.PormabError, match=message):
        ARM.replace(**changes)
