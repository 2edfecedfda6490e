"""The belief update and the sampling step, against Bayes' rule and against statistics."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

import pormab_gym as pg
from pormab_gym.model.random_streams import episode_keys
from pormab_gym.model.simulator import Simulator

from support import arms, joint_kernel, observed_arm, random_arm, total_cost

TIMINGS = pytest.mark.parametrize("timing", ["current", "next"])


def started(problem, episodes, first=0):
    simulator = Simulator(problem, episodes)
    simulator.reset(episode_keys(range(first, first + episodes)))
    return simulator


@given(arms(), st.integers(0, 2**32))
def test_the_filter_equals_bayes_over_all_state_paths(arm, seed):
    actions = np.random.default_rng(seed).integers(arm.n_actions, size=4)
    simulator, belief, signals = started(pg.Problem([arm], 9), 1, seed), arm.belief, []
    for action in actions:
        simulator.step([[action]], cut=False)
        signals.append(simulator.signals[0, 0])
        belief = arm.update(belief, action, signals[-1])
    posterior = np.zeros(arm.n_states)
    for path in itertools.product(range(arm.n_states), repeat=5):
        probability = arm.belief[path[0]]
        for step, (action, signal) in enumerate(zip(actions, signals, strict=True)):
            signal_state = path[step + (arm.signal_from == "next")]
            probability *= arm.transitions[action, path[step], path[step + 1]]
            probability *= arm.signals[action, signal_state, signal]
        posterior[path[-1]] += probability
    assert belief == pytest.approx(posterior / posterior.sum(), abs=1e-12)
    assert simulator.beliefs[0, 0] == pytest.approx(belief, abs=1e-14)


@TIMINGS
def test_sampling_follows_the_kernel(timing):
    arm = random_arm(np.random.default_rng(1), signals=4, signal_from=timing)
    simulator = started(pg.Problem([arm] * 500, 1000), 200)
    before = simulator.states.copy()
    simulator.step(np.ones((200, 500), int), cut=False)
    counts = np.zeros((4, 3, 3))
    np.add.at(counts, (simulator.signals, before, simulator.states), 1)
    expected = joint_kernel(arm)[1] * arm.belief[:, None] * counts.sum()
    assert chisquare(counts.ravel(), expected.ravel()).pvalue > 1e-3


@TIMINGS
def test_beliefs_are_calibrated_against_the_hidden_states(timing):
    arm = random_arm(np.random.default_rng(2), signals=3, signal_from=timing)
    simulator = started(pg.Problem([arm] * 200, 1000), 300)
    for _ in range(12):
        simulator.step(simulator.beliefs.argmax(axis=2), cut=False)  # actions depend on signals
    predicted = simulator.beliefs.ravel()
    happened = (simulator.states[..., None] == np.arange(3)).ravel()
    bins = (predicted * 10).astype(int)
    residuals = np.bincount(bins, happened - predicted)
    assert np.all(np.abs(residuals) <= 4 * np.sqrt(np.bincount(bins, predicted * (1 - predicted))))
    assert len(set(bins)) >= 5


@pytest.mark.parametrize("steps", [20_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
def test_a_belief_stays_normalised_over_many_steps(steps):
    simulator = started(pg.Problem([random_arm(np.random.default_rng(3))], 2), 1)
    actions = np.random.default_rng(0).integers(3, size=(steps, 1))
    for action in actions:
        simulator.step_alone(action, cut=False)
    assert simulator.beliefs.sum() == pytest.approx(1, abs=1e-14)


def test_an_impossible_signal_is_an_error():
    arm = observed_arm([np.eye(2)], [[0, 1]])
    with pytest.raises(pg.PormabError, match="signal 1 is impossible after action 0"):
        arm.update([1, 0], 0, 1)


def test_an_arms_draws_depend_on_neither_the_batch_nor_the_other_arms():
    problem = pg.make_problem(arms=300, budget=600)
    batch = started(problem, 200)  # It is large enough to use threads.
    alone = started(problem, 1, first=170)
    for _ in range(5):
        batch.step(np.ones((200, 300), int), cut=False)
        alone.step([[1] * 150 + [2] * 150], cut=False)
    assert np.array_equal(batch.beliefs[170, :150], alone.beliefs[0, :150])
    assert np.array_equal(batch.states[170, :150], alone.states[0, :150])


def test_cutting_down_fits_the_budget_and_favours_no_position():
    problem = pg.make_problem(arms=6, budget=3)
    simulator = started(problem, 20_000)
    simulator.step(np.full((20_000, 6), 2), cut=True)
    assert {total_cost(problem, row) for row in simulator.actions[:200]} == {3}
    assert chisquare((simulator.actions == 2).sum(axis=0)).pvalue > 1e-3
    assert chisquare((simulator.actions == 1).sum(axis=0)).pvalue > 1e-3


def test_real_costs_get_a_rounding_tolerance_and_no_more():
    arm = random_arm(np.random.default_rng(0), costs=[0, 0.1, 0.2])
    simulator = started(pg.Problem([arm] * 2, 0.3), 1)
    simulator.step([[1, 2]], cut=False)
    with pytest.raises(pg.PormabError, match="over the budget"):
        started(pg.Problem([arm] * 2, 0.2999999), 1).step([[1, 2]], cut=False)
