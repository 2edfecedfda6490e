"""The step gives the same numbers however it is compiled and divided among threads."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym._jit import threads
from pormab_gym._jit.work_queue import QUEUE_LENGTH, take
from pormab_gym.model import random_streams, simulator
from pormab_gym.model.simulator import Simulator
from pormab_gym.model.stepping import REQUESTED, SPENT, strided_layout

from support import random_arm


@numba.njit
def filled(key, first, count):
    out = np.empty(count)
    random_streams.fill_uniform(key, first, out)
    return out


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**40), st.integers(0, 70))
@example(0, 0, 5000)
def test_draws_in_registers_are_the_hash_s_upper_bits(key, first, count):
    def splitmix(counter):
        x = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return ((x ^ x >> 31) >> 11) / 2**53

    expected = [splitmix(first + index) for index in range(count)]
    assert filled(np.uint64(key), first, count).tolist() == expected


def snapshot(batch):
    names = "states", "beliefs", "observations", "totals"
    return {name: getattr(batch, name).copy() for name in names}


def played(problem, episodes, lasting):
    """Random actions, of which every other step's are cut down."""
    rng = np.random.default_rng(0)
    batch = Simulator(problem, episodes, lasting)
    batch.reset(random_streams.episode_keys(range(episodes)))
    flat_beliefs = np.empty((episodes, batch.beliefs[0].size), np.float32)
    record = []
    for step in range(problem.horizon):
        share_active = 1.0 if step % 2 else 0.1
        actions = rng.integers(2, size=batch.states.shape)
        actions *= rng.random(batch.states.shape) < share_active
        batch.step(actions, True, flat_beliefs)
        np.testing.assert_array_equal(flat_beliefs, batch.beliefs.reshape(episodes, -1).astype("f"))
        record.append(snapshot(batch))
    return record


def many_threads(monkeypatch, many_arms):
    monkeypatch.setattr(simulator, "MANY_ARMS", many_arms)
    monkeypatch.setattr(simulator, "_ARMS_PER_PART", 300)
    monkeypatch.setattr(simulator, "_ARMS_LEFT_TO_CALLER", 1000)
    monkeypatch.setattr(threads, "_MIN_WORK_PER_THREAD", 1)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)


@pytest.mark.parametrize(("episodes", "many_arms"), [(1, 1), (5, 1), (5, 1000)])
@pytest.mark.parametrize(
    "sizes",
    # Each size of its own compiles a specialised kernel.
    [[(3, 3, 3)], pytest.param([(2, 2, 4)], marks=pytest.mark.slow), [(3, 3, 3), (13, 2, 2)]],
)
def test_large_batches_get_the_same_numbers_to_the_bit(sizes, episodes, many_arms, monkeypatch):
    rng = np.random.default_rng(0)
    timing = "next" if sizes[0][0] == 2 else "current"
    types = [random_arm(rng, *size, signal_from=timing) for size in sizes * 2]
    problem = pg.Problem(
        [types[index] for index in rng.integers(len(types), size=901)], 120, horizon=4
    )
    assert (strided_layout(problem.tables) is None) == (len(sizes) > 1)
    plain = played(problem, episodes, False)
    within, over = (plain[step]["totals"][0] for step in (0, 1))
    assert within[REQUESTED] == within[SPENT] <= over[SPENT] < over[REQUESTED]
    many_threads(monkeypatch, many_arms)
    np.testing.assert_equal(played(problem, episodes, True), plain)


@pytest.mark.parametrize("many_arms", [1, 10**6])
def test_a_fault_that_any_thread_finds_changes_nothing(many_arms, monkeypatch):
    many_threads(monkeypatch, many_arms)
    batch = Simulator(pg.make_problem(arms=100), 400)
    batch.reset(random_streams.episode_keys(range(400)))
    before = snapshot(batch)
    for episode in [*range(0, 400, 7), 399]:
        actions = np.zeros(batch.states.shape, int)
        actions[episode] = (3, 2, -1)[episode % 3]  # out of range, or too dear
        with pytest.raises(pg.PormabError, match=f"step 0, episode {episode}:"):
            batch.step(actions, False)
    np.testing.assert_equal(snapshot(batch), before)


def test_helpers_move_nothing_once_the_caller_is_interrupted(monkeypatch):
    many_threads(monkeypatch, 10**6)
    batch, advance = Simulator(pg.make_problem(), 400), simulator.advance
    batch.reset(random_streams.episode_keys(range(400)))
    before, caller = batch.beliefs.copy(), threading.current_thread()

    def compiling(tables, job, arrays):
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        time.sleep(0.5)
        advance(tables, job, arrays)

    monkeypatch.setattr(simulator, "advance", compiling)
    with pytest.raises(KeyboardInterrupt):
        batch.step(np.zeros(batch.states.shape, int), True)
    np.testing.assert_array_equal(batch.beliefs, before)


@numba.njit(nogil=True)
def taken(queue, parts, leave):
    got = [take(queue, parts, leave, leave > 0)]
    while got[-1] >= 0:
        got.append(take(queue, parts, leave, leave > 0))
    return got[:-1]


@given(st.integers(0, 50_000), st.lists(st.integers(0, 9), max_size=3))
def test_threads_take_each_part_once(parts, helpers):
    queue = np.zeros(QUEUE_LENGTH, np.int64)
    with ThreadPoolExecutor(4) as pool:
        shares = list(pool.map(lambda leave: taken(queue, parts, leave), [*helpers, 0]))
    assert sorted(itertools.chain(*shares)) == list(range(parts))


def test_a_large_single_env_steps_and_refuses_as_a_small_one_does(monkeypatch):
    small = gym.make("PORMAB-v0", horizon=2, on_overspend="raise")
    monkeypatch.setattr(simulator, "MANY_ARMS", 1)
    large = gym.make("PORMAB-v0", horizon=2, on_overspend="raise")
    small.reset(seed=0), large.reset(seed=0)
    for action, words in (([2] * 10, "over the budget"), ([0] * 9 + [3], "arm 9")):
        with pytest.raises(pg.PormabError, match=words):
            large.unwrapped.step(action)
    for _ in range(2):
        np.testing.assert_equal(large.step([1] + [0] * 9), small.step([1] + [0] * 9))
