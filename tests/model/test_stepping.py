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
from pormab_gym._jit.work_queue import QUEUE, take
from pormab_gym.model import random_streams as luck
from pormab_gym.model import simulator
from pormab_gym.model.simulator import Simulator
from pormab_gym.model.stepping import common_sizes

from support import random_arm


@numba.njit
def filled(key, first, count):
    out = np.empty(count)
    luck.fill_uniform(key, first, out)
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


def played(problem, episodes, lasting):
    """Random actions, of which every other step's are cut down."""
    rng, own = np.random.default_rng(0), Simulator(problem, episodes, lasting)
    own.reset(luck.episode_keys(range(episodes)))
    shown, record = np.empty((episodes, own.beliefs[0].size), np.float32), []
    for step in range(problem.horizon):
        wanted = rng.integers(2, size=own.states.shape) * (
            rng.random(own.states.shape) < 0.1 + step % 2
        )
        own.step(wanted, True, shown)
        np.testing.assert_array_equal(shown, own.beliefs.reshape(episodes, -1).astype("f"))
        record += [part.copy() for part in (own.states, own.beliefs, own.observations, own.totals)]
    return record


def many_threads(monkeypatch, many_arms):
    monkeypatch.setattr(simulator, "MANY_ARMS", many_arms)
    monkeypatch.setattr(simulator, "_PART", 300)
    monkeypatch.setattr(simulator, "_LEFT_TO_THE_CALLER", 1000)
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)


@pytest.mark.parametrize(("episodes", "many_arms"), [(1, 1), (5, 1), (5, 1000)])
@pytest.mark.parametrize("sizes", [[(3, 3, 3)], [(2, 2, 4)], [(3, 3, 3), (13, 2, 2)]])
def test_large_batches_get_the_same_numbers_to_the_bit(sizes, episodes, many_arms, monkeypatch):
    rng = np.random.default_rng(0)
    timing = "next" if sizes[0][0] == 2 else "current"
    types = [random_arm(rng, *own, signal_from=timing) for own in sizes * 2]
    problem = pg.Problem(
        [types[index] for index in rng.integers(len(types), size=901)], 120, horizon=4
    )
    assert (common_sizes(problem.tables) is None) == (len(sizes) > 1)
    plain = played(problem, episodes, False)
    assert plain[3][0, 1] == plain[3][0, 2] <= plain[7][0, 2] < plain[7][0, 1]
    many_threads(monkeypatch, many_arms)
    for one, other in zip(plain, played(problem, episodes, True), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("many_arms", [1, 10**6])
def test_a_fault_that_any_thread_finds_changes_nothing(many_arms, monkeypatch):
    many_threads(monkeypatch, many_arms)
    own = Simulator(pg.make_problem(arms=100), 400)
    own.reset(luck.episode_keys(range(400)))
    before = [array.copy() for array in (own.states, own.beliefs, own.observations, own.totals)]
    for episode in [*range(0, 400, 7), 399]:
        wanted = np.zeros(own.states.shape, int)
        wanted[episode] = (3, 2, -1)[episode % 3]  # out of range, or too dear
        with pytest.raises(pg.PormabError, match=f"step 0, episode {episode}:"):
            own.step(wanted, False)
    np.testing.assert_equal([own.states, own.beliefs, own.observations, own.totals], before)


def test_helpers_move_nothing_once_the_caller_is_interrupted(monkeypatch):
    many_threads(monkeypatch, 10**6)
    own, advance = Simulator(pg.make_problem(), 400), simulator.advance
    own.reset(luck.episode_keys(range(400)))
    before, caller = own.beliefs.copy(), threading.current_thread()

    def compiling(tables, job, arrays):
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        time.sleep(0.5)
        advance(tables, job, arrays)

    monkeypatch.setattr(simulator, "advance", compiling)
    with pytest.raises(KeyboardInterrupt):
        own.step(np.zeros(own.states.shape, int), True)
    np.testing.assert_array_equal(own.beliefs, before)


@numba.njit(nogil=True)
def taken(queue, parts, leave):
    got = [take(queue, parts, leave, leave > 0)]
    while got[-1] >= 0:
        got.append(take(queue, parts, leave, leave > 0))
    return got[:-1]


@given(st.integers(0, 50_000), st.lists(st.integers(0, 9), max_size=3))
def test_threads_take_each_part_once(parts, helpers):
    queue = np.zeros(QUEUE, np.int64)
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
