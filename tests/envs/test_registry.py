"""What must hold for every env ID."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import pormab_gym as pg

IDS = [env_id for env_id in gym.registry if env_id.startswith("PORMAB")]
pytestmark = pytest.mark.parametrize("env_id", IDS)


def play(env, steps, seed=0):
    env.action_space.seed(seed)
    return [env.step(env.action_space.sample()) for _ in range(steps)]


def test_both_checkers_pass_without_a_warning(env_id):
    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    check_for_sb3(gym.make(env_id))
    check_for_sb3(pg.BeliefObservation(gym.make(env_id)))
    # Gymnasium remarks on every wrapped env, whatever the wrapper. Any other warning fails.
    with pytest.warns(UserWarning, match="is different from the unwrapped version"):
        check_env(pg.BeliefObservation(gym.make(env_id)), skip_render_check=True)


@pytest.mark.slow
def test_gymnasium_s_checker_passes_with_rendering(env_id):
    check_env(gym.make(env_id).unwrapped)


def test_an_episode_has_plain_types_and_hides_the_state(env_id):
    env = gym.make(env_id, arms=7)
    problem = env.unwrapped.problem
    observation, info = env.reset(seed=1)
    assert observation.tolist() == [arm.n_signals for arm in problem.arms] + [0] * 7
    assert info == {"overspent": False, "requested_cost": 0, "cost": 0}
    steps = play(env, problem.horizon)
    for observation, reward, terminated, truncated, info in steps:
        assert observation in env.observation_space
        assert (type(reward), terminated, type(truncated)) == (float, False, bool)
        assert info.keys() == {"overspent", "requested_cost", "cost"}
        assert info["cost"] <= problem.budget
    assert [step[3] for step in steps] == [False] * (problem.horizon - 1) + [True]
    assert not np.shares_memory(steps[0][0], steps[1][0])
    with pytest.raises(gym.error.ResetNeeded):
        play(env, 1)


def test_seeds_decide_this_episode_and_the_next(env_id):
    def episodes(seed):
        env = gym.make(env_id)
        env.reset(seed=seed)
        first = play(env, 20)
        env.reset()
        return first, play(env, 20)

    first, second = episodes(3)
    assert data_equivalence((first, second), episodes(3), exact=True)
    assert not data_equivalence(first, second)
    assert not data_equivalence(second, episodes(4)[0])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_continues_identically(env_id, clone):
    env = pg.BeliefObservation(gym.make(env_id))
    env.reset(seed=0)
    play(env, 5)
    twin = clone(env)
    assert data_equivalence(play(twin, 10), play(env, 10), exact=True)


def test_the_spec_remakes_the_env(env_id):
    env = pg.ScoreActions(pg.BeliefObservation(gym.make(env_id, arms=4, noise=0.3)))
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.problem == env.unwrapped.problem
    assert (again.observation_space, again.action_space) == (
        env.observation_space,
        env.action_space,
    )


def test_the_arguments_take_effect(env_id):
    problem = pg.make_problem(env_id, arms=13, budget=31, horizon=5, discount=0.5, noise=1)
    assert (problem.n_arms, problem.budget, problem.horizon, problem.discount) == (13, 31, 5, 0.5)
    assert all(np.allclose(arm.signals, arm.signals[:, :1]) for arm in problem.arms)
    with pytest.raises(pg.PormabError, match="did you mean 'arms'"):
        gym.make(env_id, arm=3)
