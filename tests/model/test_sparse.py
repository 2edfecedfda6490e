"""Tables that are stored sparse must act as dense ones do."""

import hashlib
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.model.random_streams import episode_keys
from pormab_gym.model.simulator import Simulator

from support import arms, joint_kernel, padded

SEEDS = st.integers(0, 2**32)


def spread_out(arm, states, rng):
    """`padded`, with the arm's states in their order, so that equal draws pick equal states."""
    while True:
        large, positions = padded(arm, states, rng)
        if (np.diff(positions) > 0).all():
            return large, positions


@given(arms(), SEEDS, st.integers(13, 40))
def test_unused_states_change_no_trajectory(arm, seed, states):
    rng = np.random.default_rng(seed)
    large, positions = spread_out(arm, states, rng)
    assert large.moves.sparse
    small, sparse = (Simulator(pg.Problem([model] * 3, 9), 4) for model in (arm, large))
    for simulator in (small, sparse):
        simulator.reset(episode_keys(range(seed, seed + 4)))
    for actions in rng.integers(arm.n_actions, size=(6, 4, 3)):
        small.step(actions, cut=False)
        sparse.step(actions, cut=False)
        assert np.array_equal(positions[small.states], sparse.states)
        assert np.array_equal(small.observations, sparse.observations)
        assert np.array_equal(small.beliefs, sparse.beliefs[..., positions])


@given(SEEDS, st.sampled_from(["current", "next"]), st.floats(0, 1), st.floats(0, 1))
def test_the_filter_and_the_fingerprint_are_those_of_dense_tables(
    seed, timing, transition_density, signal_density
):
    rng, tables = np.random.default_rng(seed), []
    for width, density in ((20, transition_density), (7, signal_density)):
        weights = rng.random((2, 20, width)) * (rng.random((2, 20, width)) < density)
        weights += np.eye(width)[rng.integers(width, size=(2, 20))]
        tables.append(weights / weights.sum(axis=2, keepdims=True))
    arm = pg.Arm(*tables, rng.random((2, 20)), signal_from=timing)
    masses = arm.belief @ joint_kernel(arm)[1]
    for signal in np.flatnonzero(masses.any(axis=1)):
        exact = masses[signal] / masses[signal].sum()
        assert arm.update(arm.belief, 1, signal) == pytest.approx(exact, abs=1e-14)
    digest = hashlib.sha256(repr(((2, 20, 7), timing)).encode())
    for array in (*tables, arm.rewards, arm.costs, arm.belief):
        digest.update(array.tobytes())
    assert arm.fingerprint == digest.hexdigest()
    assert pickle.loads(pickle.dumps(arm)) == arm
    assert pg.passive_value(pg.Problem([arm], 0, 0.9, 3)) == pytest.approx(
        sum(
            arm.belief @ np.linalg.matrix_power(0.9 * tables[0][0], step) @ arm.rewards[0]
            for step in range(3)
        )
    )


def test_memory_follows_the_non_zeros_and_equal_tables_are_kept_once():
    transitions = np.tile(np.roll(np.eye(300), 1, 1), (2, 1, 1))
    signals = np.ones((2, 300, 1))
    tracemalloc.start()
    problem = pg.Problem([pg.Arm(transitions, signals, np.full((2, 300), n)) for n in range(20)], 1)
    assert len(problem.tables.layout) == 20
    allocated, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert allocated < transitions.nbytes
    assert np.array_equal(problem.arms[7].transitions, transitions)


def test_a_file_of_many_states_is_read_an_action_at_a_time(tmp_path):
    path = tmp_path / "ring.pomdp"
    lines = ["discount: 0.9", "values: reward", "states: 2500", "actions: 4", "observations: 2"]
    lines += ["start: 0", "T: * identity", "O: * uniform", "T: 3 : 0 : 0 0", "T: 3 : 0 : 2499 1"]
    path.write_text("\n".join([*lines, "R: * : * : 2499 : * 5"]))
    arm = pg.read_pomdp(path).arms[0]
    assert arm.moves.size == 4 * 2500
    assert [arm.update(arm.belief, action, 0).argmax() for action in range(4)] == [0, 0, 0, 2499]
    assert arm.rewards[:, [0, 2499]].tolist() == [[0, 5], [0, 5], [0, 5], [5, 5]]
