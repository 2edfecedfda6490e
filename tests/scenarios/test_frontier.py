"""The published models, against their sources' rules written out anew."""

import functools
import itertools
from collections import Counter

import numpy as np
import pytest
from scipy.stats import weibull_min

import pormab_gym as pg
from pormab_gym.scenarios.frontier.fatigue import expected_counts

from support import joint_kernel

ROUTINE_READINGS = np.array(
    [[8, 2, 0, 0, 0], [2, 6, 2, 0, 0], [0, 2, 6, 2, 0], [0, 0, 2, 6, 2], [0, 0, 0, 2, 8]]
)
INSPECTED_READINGS = np.array(
    [[19, 1, 0, 0, 0], [1, 18, 1, 0, 0], [0, 1, 18, 1, 0], [0, 0, 1, 18, 1], [0, 0, 0, 0, 20]]
)
MINOR = [
    [97, 3, 0, 0, 0],
    [85, 12, 3, 0, 0],
    [45, 40, 12, 3, 0],
    [0, 45, 40, 12, 3],
    [0, 0, 45, 40, 15],
]
MAJOR = [
    [100, 0, 0, 0, 0],
    [95, 5, 0, 0, 0],
    [80, 20, 0, 0, 0],
    [70, 25, 5, 0, 0],
    [45, 35, 20, 0, 0],
]


def road_step(age, damage, streak, action):
    """A mile's money, and the chance of each (age, damage, worst readings in a row, reading)."""
    if streak == 2 or action == 4:
        return 42 if streak == 2 or damage == 4 else 35, {(0, 0, 0, 0): 1}
    worse = np.interp(age, [0, 49], [0.03, [0.16, 0.22, 0.292, 0.422, 0][damage]]) * (damage < 4)
    row = np.eye(6)[damage] * (1 - worse) + np.eye(6)[damage + 1] * worse
    row = row if action < 2 else np.divide([MINOR, MAJOR][action - 2][damage], 100)
    readings = INSPECTED_READINGS / 20 if action == 1 else ROUTINE_READINGS / 10
    outcomes = {}
    for next_damage, reading in itertools.product(range(5), repeat=2):
        if chance := row[next_damage] * readings[next_damage, reading]:
            next_streak = streak + 1 if reading == 4 else 0
            outcomes[min(age + 1, 49), next_damage, next_streak, reading] = chance
    return [0.003, 0.01, 2.003, 7.503][action], outcomes


def test_a_road_costs_what_the_published_rules_give_under_a_policy_that_reads_its_signals():
    arm = pg.make_problem("PORMAB-Roads-v0").arms[0]
    miles, kernel = arm.final_rewards.min() / -42, joint_kernel(arm)
    assert arm.costs / miles == pytest.approx([0, 0.007, 2, 7.5, 34.997])
    theirs = {(0, d, 0, 0): chance for d, chance in enumerate([0.6, 0.134, 0.133, 0.133])}
    ours, rng = np.outer(np.eye(5)[0], arm.belief), np.random.default_rng(0)
    for policy in rng.choice(5, (50, 5), p=[0.55, 0.3, 0.08, 0.05, 0.02]):  # by the last reading
        following, money = Counter(), 0.0
        for (*state, reading), chance in theirs.items():
            paid, outcomes = road_step(*state, policy[reading])
            money += chance * paid
            following.update({key: chance * share for key, share in outcomes.items()})
        assert (ours * arm.rewards[policy]).sum() == pytest.approx(-miles * money)
        theirs, ours = following, sum(ours[reading] @ kernel[a] for reading, a in enumerate(policy))
    final = sum(chance * [0, 2, 2, 7.5, 42][key[1]] for key, chance in theirs.items())
    assert ours.sum(axis=0) @ arm.final_rewards == pytest.approx(-miles * final)


def test_cracks_fail_as_often_as_published_and_as_the_growth_law_gives():
    problem = pg.make_problem("PORMAB-Fatigue-v0", arms=1)
    arm, rng, count = problem.arms[0], np.random.default_rng(0), 400_000
    beliefs = [
        *itertools.accumulate(range(30), lambda b, _: b @ arm.transitions[0], initial=arm.belief)
    ]
    bins = np.reshape(beliefs, (31, 31, 30)).sum(axis=1)
    failed = bins[[5, 10, 20, 30], -1]
    # Both were counted from a million samples, and differ by up to four of their errors.
    errors = np.sqrt(failed / 1e6)
    assert np.all(np.abs(failed - [0.00032, 0.00396, 0.02665, 0.06309]) < 2 * errors)
    assert np.all(np.abs(failed - [0.00024, 0.00358, 0.02602, 0.06303]) < 7 * errors)
    size, stress = rng.exponential(1, count), rng.normal(70, 10, count)
    yearly = -0.75 * rng.lognormal(-35.2, 0.5, count) * (stress * np.sqrt(np.pi)) ** 3.5 * 1e6
    for _ in range(15):
        size = np.maximum(yearly + size**-0.75, 1e-3) ** (-4 / 3)
    counted = np.bincount(np.geomspace(1e-4, 20, 29).searchsorted(size)) / count
    assert np.all(np.abs(counted - bins[15]) < 4 * np.sqrt(bins[15] / count))
    cost = 10_000 * np.diff(bins[:, -1]) @ 0.95 ** np.arange(30)
    assert pg.passive_value(problem) == pytest.approx(-cost)
    assert arm.signals[1, [29, 59], 1] == pytest.approx(1 - np.exp(-21 / 8))


def test_no_count_of_cracks_could_round_otherwise_on_another_machine():
    assert np.abs(expected_counts() % 1 - 0.5).min() > 1e-5  # their errors are about 1e-9


def test_a_building_has_the_exact_value_of_its_listed_beliefs():
    problem = pg.make_problem("PORMAB-Buildings-v0", arms=12)
    arm, price, steps = problem.arms[8], 0.01, 30
    assert (arm.name, arm.costs.tolist(), len(problem.arm_types)) == ("boilers", [0, 1, 45], 12)
    wear = np.tril([weibull_min.pdf(102 - np.arange(101), 1.66, scale=32.6)] * 101)
    wear /= wear.sum(axis=1, keepdims=True)
    assert arm.transitions[0] == pytest.approx(wear, abs=1e-7)

    @functools.cache
    def value(since, left):
        """`[last state seen]`, `since` steps after it was seen and with `left` steps to go."""
        if left == 0:
            return np.zeros(101)
        belief = np.linalg.matrix_power(wear, since)
        if_revealed = value(0, left - 1)
        alive = 1 - belief[:, 0]
        inspect = belief @ wear @ if_revealed - price
        return alive + np.max(
            [value(since + 1, left - 1), inspect, alive * if_revealed[100] - 45 * price], 0
        )

    interval = pg.arm_value(arm, 1, price, horizon=steps)
    assert interval.lower - 1e-6 <= value(0, steps)[100] <= interval.upper + 1e-6
    assert interval.upper + 1e-6 < interval.lower + 2e-3


def test_a_channel_is_one_of_81_and_starts_settled():
    problem = pg.make_problem("PORMAB-UnknownChannels-v0")
    arm = problem.arms[0]
    assert (problem.n_arms, problem.budget, problem.horizon, problem.discount) == (8, 3, 2000, 1)
    stays = np.diag(arm.transitions[1]).reshape(81, 2)
    assert stays == pytest.approx(np.array([*itertools.product(range(1, 10), repeat=2)]) / 10)
    assert arm.belief @ arm.transitions[0] == pytest.approx(arm.belief)
    assert arm.belief.reshape(81, 2).sum(axis=1) == pytest.approx(1 / 81)


def test_only_trying_tells_patients_apart():
    arm = pg.make_problem("PORMAB-UnknownPatients-v0").arms[0]

    def kinds(*steps):
        belief = functools.reduce(lambda b, step: arm.update(b, *step), steps, arm.belief)
        return belief.reshape(3, 3).sum(axis=1)

    assert kinds(*[(0, 3)] * 5) == pytest.approx([0.3, 0.3, 0.4])
    visited, called = (kinds((action, 0), (action, 1), (action, 2)) for action in (2, 1))
    assert visited[0] == pytest.approx(visited[1])
    assert visited[2] < 0.05 < 0.95 < called[0]


def test_a_target_counts_only_the_states_that_reach_it():
    arm = pg.make_problem(states=6, target=4).arms[0]
    assert arm.rewards == pytest.approx(arm.transitions[..., 4:].sum(axis=2))
    with pytest.raises(pg.PormabError, match="target must be"):
        pg.make_problem(target=3)
