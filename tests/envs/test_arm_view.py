import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pormab_gym as pg

from support import problems, random_arm


@given(problems(), st.sampled_from(["beliefs", "signals"]), st.booleans())
def test_a_row_has_what_is_known_of_its_arm(problem, shown, parameters):
    env = gym.make(
        "PORMAB-v0",
        problem=problem,
        observation=f"arm-{shown}",
        parameters=parameters,
        disable_env_checker=True,
    )
    plain = pg.HiddenState(gym.make("PORMAB-v0", problem=problem, disable_env_checker=True))
    actions, states, signals = np.max([arm.signals.shape for arm in problem.arms], axis=0)
    beliefs = [arm.belief for arm in problem.arms]
    rows, _ = env.reset(seed=0)
    seen, _ = plain.reset(seed=0)
    budget_share = min(problem.budget / (sum(arm.costs.max() for arm in problem.arms) or 1), 1)
    env.action_space.seed(0)
    for step in range(problem.horizon + 1):
        assert rows in env.observation_space
        for row, belief, (signal, action) in zip(rows, beliefs, seen.reshape(2, -1).T, strict=True):
            knowledge = (
                np.pad(belief, (0, states - len(belief)))
                if shown == "beliefs"
                else np.eye(signals + 1)[signal]
            )
            wanted = [
                *knowledge,
                *np.eye(actions)[action],
                1 - step / problem.horizon,
                budget_share,
            ]
            np.testing.assert_allclose(
                row if not parameters else row[: len(wanted)], wanted, atol=1e-6
            )
        if step < problem.horizon:
            asked = env.action_space.sample()
            rows, seen = env.step(asked)[0], plain.step(asked)[0]
            steps = zip(problem.arms, beliefs, *seen.reshape(2, -1), strict=True)
            beliefs = [arm.update(belief, action, signal) for arm, belief, signal, action in steps]


@pytest.mark.parametrize("states", [5, 30])
def test_the_parameters_are_the_arms_own(states):
    rng = np.random.default_rng(0)
    arms = [random_arm(rng, states), random_arm(rng, states, costs=[0, 1, 4])]
    env = gym.make(
        "PORMAB-v0", problem=pg.Problem(arms, 1), observation="arm-beliefs", parameters=True
    )
    unit = max(arm.rewards.max() for arm in arms)
    for row, arm in zip(env.reset(seed=0)[0], arms, strict=True):
        rewards = arm.rewards / unit
        summary = np.array([rewards.min(axis=1), rewards.mean(axis=1), rewards.max(axis=1)]).T
        parts = [rewards, arm.transitions, arm.signals] if states == 5 else [summary]
        wanted = np.concatenate(
            [arm.belief, [1, 0, 0, 1, 1 / 6], arm.costs / 4, *map(np.ravel, parts)]
        )
        np.testing.assert_allclose(row, wanted, rtol=1e-6)


def test_the_arms_rewards_add_up_and_are_not_given_unasked():
    arm = random_arm(np.random.default_rng(0), final_rewards=[5, 0, -3])
    problem = pg.Problem([arm] * 4, 3, horizon=3)
    envs = gym.make_vec("PORMAB-v0", 5, problem=problem, arm_rewards=True)
    envs.reset(seed=0)
    for _ in range(3):
        _, rewards, _, _, info = envs.step(envs.action_space.sample())
        np.testing.assert_allclose(info["arm_rewards"].sum(axis=1), rewards)
    assert "arm_rewards" not in gym.make_vec("PORMAB-v0", 2, observation="arm-beliefs").reset()[1]


def test_a_policy_that_reads_the_arms_rewards_gets_no_score():
    class Peek(gym.Wrapper):
        def step(self, action):
            rows, *rest = self.env.step(action)
            rows[:, 0] = rest[-1]["arm_rewards"]
            return rows, *rest

    def act(rows):
        return 1 * (rows[..., 0] < 0.3)

    env = gym.make("PORMAB-v0", observation="arm-beliefs", arm_rewards=True, horizon=8)
    assert pg.evaluate(env.unwrapped.problem, pg.model_agent(act, env), 3).mean > 0
    with pytest.raises(pg.PormabError, match="Peek"):
        pg.evaluate(env.unwrapped.problem, pg.model_agent(act, Peek(env)), 3)


def test_parameters_need_the_per_arm_view():
    with pytest.raises(pg.PormabError, match="give observation='arm-beliefs'"):
        gym.make("PORMAB-v0", parameters=True)


def test_expected_rewards_are_the_means_under_the_beliefs():
    rng = np.random.default_rng(0)
    arms = [random_arm(rng, 4), random_arm(rng, 2, final_rewards=[5, -3])]
    problem = pg.Problem(arms, 9, 0.9, horizon=2)
    env = gym.make("PORMAB-v0", problem=problem, observation="beliefs", arm_rewards="expected")
    beliefs = env.reset(seed=0)[0]
    for last in (0, 1):
        means = [
            arm.rewards[1] + last * 0.9 * arm.transitions[1] @ arm.final_rewards for arm in arms
        ]
        wanted = beliefs[:4] @ means[0], beliefs[4:] @ means[1]
        beliefs, *_, info = env.step([1, 1])
        np.testing.assert_allclose(info["arm_rewards"], wanted, rtol=1e-5)
