import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.solvers.policies.action_values import passive_tail_values
from pormab_gym.solvers.policies.rollouts import SKIP, roll_out_jointly

from support import random_arm

TIMINGS = pytest.mark.parametrize("timing", ["current", "next"])


@TIMINGS
def test_a_repeated_action_has_its_closed_form_value(timing):
    arm = random_arm(np.random.default_rng(0), signal_from=timing)
    rollouts = pg.rollout_values(arm, 0.9, 0.2, policy=1, depth=30, samples=3000)
    net, moves = arm.rewards - 0.2 * arm.costs[:, None], 0.9 * arm.transitions
    endless = np.linalg.solve(np.eye(3) - moves[1], net[1])
    rest = endless - np.linalg.matrix_power(moves[1], 29) @ endless
    exact = (net + moves @ rest) @ arm.belief
    assert np.all(np.abs(rollouts.values - exact) < 4 * rollouts.stderr)
    assert rollouts.best_action == exact.argmax()
    assert np.abs((net + moves @ endless) @ arm.belief - exact).max() <= rollouts.truncation


@TIMINGS
def test_the_solved_policy_earns_its_proven_value_compiled_or_not(timing):
    arm = random_arm(np.random.default_rng(4), signal_from=timing)
    policy, proven = pg.pbvi(arm, 0.8, 0.3), pg.arm_value(arm, 0.8, 0.3)
    compiled, plain = (
        pg.rollout_values(arm, 0.8, 0.3, policy=base, depth=60, samples=2000)
        for base in (policy, policy.action)
    )
    assert compiled.values == pytest.approx(plain.values, abs=1e-9)
    slack = 4 * compiled.stderr.max()
    assert proven.lower - slack <= compiled.values.max() <= proven.upper + slack


def test_the_actions_compared_get_common_random_numbers():
    arm = random_arm(np.random.default_rng(0), actions=1)
    twice = pg.Arm(*(np.repeat(a, 2, axis=0) for a in (arm.transitions, arm.signals, arm.rewards)))
    rollouts = pg.rollout_values(twice, 0.9, samples=20)
    assert rollouts.values[0] == rollouts.values[1]
    assert rollouts.stderr[0] > 0


def test_the_sample_size_is_hoeffdings():
    arm = random_arm(np.random.default_rng(0), actions=2, rewards=[[0, 1, 2], [1, 1, 1]])
    # span 2, (1 - 0.5**2) / (1 - 0.5) = 1.5, ln(2 / 0.05) = 3.6889: 9 * 3.6889 / 0.02 = 1659.99
    assert pg.rollout_samples(arm, 0.5, depth=2, error=0.1, risk=0.05) == 1660
    assert pg.rollout_samples(arm, 0.5, depth=2, error=0.05, risk=0.05) == 6640


def test_arms_that_roll_out_together_earn_what_greedy_earns_in_the_harness():
    rng = np.random.default_rng(0)
    problem = pg.Problem([random_arm(rng), random_arm(rng, 2, 2), random_arm(rng, 4)], 2, 0.9, 6)
    greedy, beliefs = pg.make_agent("greedy", problem), np.zeros((1, 3, 4))
    for row, arm in zip(beliefs[0], problem.arms, strict=True):
        row[: arm.n_states] = arm.belief
    firsts = np.array([[[0, 1, 1], [SKIP] * 3, [2, 0, 0]]])
    table, keys = passive_tail_values(problem, [0]), np.zeros(1, np.uint64)
    rewards, spends = roll_out_jointly(problem, table, beliefs, 0, firsts, keys, 20_000, 6)
    totals = np.column_stack([rewards[0], spends[0]])

    class ThenGreedy:
        def __init__(self, first):
            self.first, self.reset = first, greedy.reset

        def act(self, view):
            return greedy.act(view) if view.step else np.tile(self.first, (len(view.beliefs), 1))

    for first, (reward, spend) in zip(firsts[0, ::2], totals[::2], strict=True):
        played = pg.evaluate(problem, ThenGreedy(first), 2000)
        assert reward == pytest.approx(played.mean, rel=3e-3)
        assert 2 < spend <= 2 * (1 - 0.9**6) / 0.1 + 1e-9
    assert totals[1].tolist() == [0, 0]
