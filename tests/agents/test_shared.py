import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from scipy.optimize import brentq
from scipy.special import softmax
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import pormab_gym as pg
from pormab_agents.rl import PormabVecEnv, SharedPolicy, SharedPPO
from pormab_agents.rl.shared.credit import clearing_prices
from pormab_agents.rl.shared.memory import Memory

from support import observed_arm, random_arm

VIEW = {"observation": "arm-beliefs", "action": "scores"}
SHORT = {"rounds": 2, "rollout": 1000, "batch_size": 128}


def test_the_price_spends_the_budget_on_average():
    rng = np.random.default_rng(0)
    logits, costs = 5 * rng.normal(size=(4, 7, 3)), rng.random((7, 3)) * [0, 1, 2]
    budgets = [0.3, 1, 2, 20]
    prices = clearing_prices(*map(torch.tensor, (logits, costs, budgets)))
    for step_logits, budget, price in zip(logits, budgets, prices, strict=True):

        def excess(price, logits=step_logits, budget=budget):
            return (softmax(logits - price * costs, axis=1) * costs).sum() - budget

        assert price == pytest.approx(brentq(excess, 0, 1e4) if excess(0) > 0 else 0, rel=0.01)


def test_an_arm_pays_for_what_it_takes_from_the_others():
    """Every action earns more than the one below it, and the dearest earns least for its cost."""
    arm = observed_arm(np.ones((3, 1, 1)), [[0], [1], [1.5]])
    problem = pg.Problem([arm] * 40, 20, 0.5, horizon=5)
    assert (
        pg.evaluate(problem, pg.make_agent("shared-ppo", problem, steps=30_000, **SHORT), 2).score
        > 99
    )


@pytest.mark.slow
def test_on_signals_it_remembers():
    """A coin shows only while the arm rests, and is then bet on at every step."""
    signals = [np.eye(2, 3), [[0, 0, 1]] * 2, [[0, 0, 1]] * 2]
    arm = pg.Arm([np.eye(2)] * 3, signals, [[0, 0], [1, -1], [-1, 1]], [0, 1, 1])
    problem = pg.Problem([arm] * 5, 5, 0.9, horizon=6)
    agent = pg.make_agent("shared-ppo", problem, given="signals", steps=40_000, **SHORT)
    result = pg.evaluate(problem, agent, 20, reduce_variance=False)
    assert (agent.given, result.mean) == ("signals", pytest.approx(5 * sum(0.9 ** np.arange(1, 6))))
    assert pg.evaluate(
        problem, pg.model_agent(agent.model), 20
    ).raw_returns.mean() == pytest.approx(result.mean)


@pytest.mark.slow
def test_on_signals_it_learns_who_is_who_and_forgets_that_on_other_arms(tmp_path):
    """Nothing is ever seen, and acting pays on two arms of the six."""
    arms = [pg.Arm(np.ones((2, 1, 1)), np.ones((2, 1, 1)), [[0], [pay]]) for pay in (0, 1)]
    problem = pg.Problem([arms[index] for index in (0, 0, 1, 0, 1, 0)], 2, 0.5, horizon=4)
    options = {"given": "signals", "steps": 20_000, **SHORT}
    agent = pg.make_agent("shared-ppo", problem, out=tmp_path, **options)
    assert pg.evaluate(problem, agent, 4).score == pytest.approx(100)
    agent = pg.make_agent("shared-ppo", problem, identities=False, **options)
    assert pg.evaluate(problem, agent, 40).score < 70
    other = pg.Problem(arms * 4, 2, 0.5, horizon=4)
    with pytest.warns(UserWarning, match="strangers"):
        moved = pg.make_agent("shared-ppo", other, checkpoint=tmp_path)
    assert pg.evaluate(other, moved, 40).score < 80


@given(st.integers(1, 5), st.integers(1, 4), st.integers(0, 2**32))
def test_a_memory_s_traces_are_sums_over_the_past(signals, actions, seed):
    rng, memory, traces = np.random.default_rng(seed), Memory(signals, actions), None
    seen, done = rng.integers(signals, size=12), rng.integers(actions, size=12)
    for row in np.c_[np.eye(signals + 1)[seen], np.eye(actions)[done]]:
        traces = memory(torch.tensor(row, dtype=torch.float32), traces)[1]
    events, ages = np.eye(actions * signals)[done * signals + seen], np.arange(12)[::-1, None]
    pairs = np.zeros((actions * signals, signals))
    for step in range(1, 12):
        recent = (events[:step] * 0.6 ** ages[-step:]).max(axis=0)
        pairs[:, seen[step]] += 0.02 * 0.98 ** (11 - step) * recent
    marks = [(events * fade**ages).max(axis=0) for fade in (0.6, 0.9)]
    expected = np.r_[*marks, 0.02 * (events * 0.98**ages).sum(axis=0), pairs.ravel()]
    np.testing.assert_allclose(traces, expected, atol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_from_fresh_instances_runs_on_any_number_of_arms(tmp_path):
    few, many = pg.make_problem(arms=20, horizon=20), pg.make_problem(arms=60, horizon=20)
    agent = pg.make_agent(
        "shared-ppo", few, instances="PORMAB-v0", steps=60_000, out=tmp_path, **SHORT
    )
    assert agent.model.env.problem.fingerprint != few.fingerprint
    moved = pg.make_agent("shared-ppo", many, checkpoint=tmp_path)
    assert pg.evaluate(many, moved, 10).mean > pg.evaluate(many, "random", 10).mean


def test_the_policy_does_not_depend_on_the_order_of_the_arms():
    envs = PormabVecEnv(n_envs=2, arms=4, **VIEW)
    rows = np.random.default_rng(0).random(envs.reset().shape, np.float32)
    policy = PPO(SharedPolicy, envs, n_steps=32, seed=0).policy
    scores, turned = (
        policy.predict(batch, deterministic=True)[0] for batch in (rows, rows[:, ::-1].copy())
    )
    assert np.ptp(scores) > 0
    np.testing.assert_allclose(scores.reshape(2, 4, 2), turned.reshape(2, 4, 2)[:, ::-1], atol=1e-6)


@pytest.mark.parametrize("algorithm", [PPO, SharedPPO])
def test_either_algorithm_trains_unequal_arms_and_is_saved(algorithm, tmp_path):
    rng = np.random.default_rng(0)
    problem = pg.Problem([random_arm(rng), random_arm(rng, 2, 2)], [1, 2, 0, 3], horizon=4)
    envs = PormabVecEnv(problem, 8, arm_rewards=True, **VIEW)
    model = algorithm(SharedPolicy, envs, n_steps=8, policy_kwargs={"actions": [3, 2]}, seed=0)
    before = model.predict(rows := envs.reset(), deterministic=True)[0]
    model.learn(128).save(tmp_path / "model")
    after = model.predict(rows, deterministic=True)[0]
    assert not np.allclose(before, after)
    loaded = algorithm.load(tmp_path / "model", envs)
    np.testing.assert_array_equal(loaded.predict(rows, deterministic=True)[0], after)
    assert loaded.learn(32).num_timesteps >= 32


def test_a_wrong_env_says_what_is_needed():
    with pytest.raises(pg.PormabError, match="per-arm observation"):
        PPO(SharedPolicy, PormabVecEnv(n_envs=2))
    with pytest.raises(pg.PormabError, match="arm_rewards=True"):
        SharedPPO(SharedPolicy, PormabVecEnv(n_envs=2, **VIEW))


@pytest.mark.parametrize("observation", ["beliefs", "signals"])
def test_turns_are_those_of_the_wrapper(observation):
    arguments = {"observation": observation, "arms": 3, "budget": 2, "horizon": 3}
    ours = PormabVecEnv(n_envs=4, action="turns", **arguments)
    theirs = DummyVecEnv([lambda: pg.OneArmAtATime(gym.make("PORMAB-v0", **arguments))] * 4)
    ours.seed(1)
    theirs.seed(1)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(3, size=(20, 4)):
        masks = [envs.env_method("action_masks") for envs in (ours, theirs)]
        np.testing.assert_array_equal(*masks)
        for actual, expected in zip(ours.step(actions)[:3], theirs.step(actions)[:3], strict=True):
            np.testing.assert_array_equal(actual, expected)
    model = MaskablePPO("MlpPolicy", ours, n_steps=16).learn(64)
    assert pg.evaluate(ours.problem, pg.model_agent(model), 2).mean > 0


def test_fresh_instances_have_the_problem_s_arguments_and_are_never_the_problem():
    family, options = "PORMAB-Bridges-v0", {"steps": 400, "rounds": 1}
    problem = pg.make_problem(family, noise=0.25, horizon=2, budget=[30, 20])
    agent = pg.make_agent("shared-ppo", problem, instances=family, **options)
    assert agent.training.steps == 400
    envs = agent.model.env
    for _ in range(12):
        envs.reset()
        assert envs.problem.fingerprint != problem.fingerprint
        np.testing.assert_array_equal(envs.problem.arms[0].signals, problem.arms[0].signals)
    assert pg.evaluate(envs.problem, pg.model_agent(agent.model), 2, reduce_variance=False).mean < 0


def test_the_vector_env_s_options_and_generator_are_not_lost():
    starts = []
    for _ in range(2):
        envs = PormabVecEnv(n_envs=2)
        envs.set_attr("np_random", np.random.default_rng(0))
        envs.reset()
        starts.append([envs.step(np.ones((2, 10), int))[0] for _ in range(3)])
    np.testing.assert_array_equal(*starts)
    envs.set_options([{"instance_seed": 1}, {"instance_seed": 2}])
    with pytest.raises(pg.PormabError, match="one instance"):
        envs.reset()


@pytest.mark.parametrize("name", ["ent_coef", "n_steps", "gamma", "gae_lambda", "temperature"])
def test_a_bad_argument_is_named(name):
    with pytest.raises(pg.PormabError, match=name):
        SharedPPO(SharedPolicy, PormabVecEnv(n_envs=2, arm_rewards=True, **VIEW), **{name: -1})
