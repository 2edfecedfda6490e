"""Users' own Stable-Baselines3 models, on our envs and in our harness."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import pormab_gym as pg
from pormab_agents.rl import PormabVecEnv
from pormab_gym.envs.episodes import Episodes

SMALL = pg.make_problem(arms=3, budget=2, horizon=8)


def wrapped(wrappers, problem=SMALL):
    env = gym.make("PORMAB-v0", problem=problem)
    for wrapper in wrappers:
        env = wrapper(env)
    return env


@pytest.mark.slow
def test_ppo_learns_on_the_plain_env_with_no_glue():
    env = gym.make("PORMAB-v0", arms=2, budget=4, horizon=20)
    model = PPO("MlpPolicy", env, n_steps=512, n_epochs=6, gamma=0.8, learning_rate=4e-3, seed=0)
    before = pg.evaluate(
        env.unwrapped.problem, pg.model_agent(model, deterministic=False), 50
    ).score
    model.learn(4000)
    assert pg.evaluate(env.unwrapped.problem, pg.model_agent(model), 50).score > max(
        before + 10, 90
    )


@pytest.mark.parametrize("action", ["levels", "scores"])
def test_our_vec_env_equals_the_dummy_one(action):
    ours = PormabVecEnv(SMALL, 3, action=action)
    wrappers = [pg.BeliefObservation]
    if action == "scores":
        wrappers.append(pg.ScoreActions)
    theirs = DummyVecEnv([lambda: wrapped(wrappers)] * 3)
    ours.seed(5)
    theirs.seed(5)
    assert np.array_equal(ours.reset(), theirs.reset())
    for step in range(1, 20):
        actions = np.array([ours.action_space.sample() for _ in range(3)])
        *arrays, infos = ours.step(actions)
        for info in infos:
            assert (
                ("terminal_observation" in info) == info["TimeLimit.truncated"] == (step % 8 == 0)
            )
            info.pop("episode", None)
        assert data_equivalence((*arrays, infos), theirs.step(actions), exact=True)


def test_our_vec_env_renders_text_and_drops_no_input_unseen():
    envs = PormabVecEnv(SMALL, 2, render_mode="ansi")
    envs.set_options({"budget": 1})
    with pytest.warns(UserWarning, match="'budget'.* has no effect"):
        envs.reset()
    envs.step(np.zeros((2, 3), int))
    assert envs.render().count("step 1 of 8") == 2
    with pytest.raises(pg.PormabError, match="make a new env"):
        envs.set_attr("problem", SMALL.replace(budget=1))
    assert PormabVecEnv(n_envs=2, scenario="PORMAB-Bridges-v0").problem.budget == 30
    with pytest.raises(pg.PormabError, match="two problems"):
        PormabVecEnv(SMALL, problem=SMALL.replace(budget=1))
    envs.render_mode = "rgb_array"
    assert envs.render().ndim == 3


@pytest.mark.slow
def test_make_vec_env_asks_for_pictures_and_gets_them_only_on_request(monkeypatch):
    monkeypatch.delattr(Episodes, "render")
    envs = make_vec_env("PORMAB-v0", 2, wrapper_class=pg.BeliefObservation)
    envs.reset()
    assert envs.step(np.zeros((2, 10), int))[0].shape == (2, 30)
    monkeypatch.undo()
    assert envs.get_images()[0].ndim == 3


def as_dict(env):
    return gym.wrappers.TimeAwareObservation(gym.wrappers.TimeLimit(env, 8), flatten=False)


@pytest.mark.parametrize(
    ("algorithm", "wrappers"),
    [
        (PPO, []),
        (PPO, [pg.BeliefObservation, pg.TimeLeftObservation, pg.ScoreActions]),
        (PPO, [pg.BeliefObservation, lambda env: gym.wrappers.FrameStackObservation(env, 3)]),
        (PPO, [pg.BeliefObservation, as_dict]),
        (DQN, [pg.BeliefObservation, pg.DiscreteActions]),
        (MaskablePPO, [pg.BeliefObservation, pg.OneArmAtATime]),
        (RecurrentPPO, [gym.wrappers.FlattenObservation]),
    ],
)
def test_a_model_plays_in_the_harness_exactly_as_in_its_env(algorithm, wrappers):
    env = wrapped(wrappers)
    policy = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model = algorithm("MultiInputPolicy" if as_dict in wrappers else policy, env, seed=1)
    result = pg.evaluate(SMALL, pg.model_agent(model), 6)
    for seed, expected in zip(result.seeds, result.raw_returns, strict=True):
        observation, state, ended, rewards = env.reset(seed=seed)[0], None, False, []
        while not ended:
            masks = {"action_masks": env.action_masks()} if algorithm is MaskablePPO else {}
            action, state = model.predict(observation, state, deterministic=True, **masks)
            observation, reward, _, ended, info = env.step(action)
            if "cost" in info:  # the other steps are single arms' turns
                rewards.append(reward)
        assert np.polyval(rewards[::-1], SMALL.discount) == pytest.approx(expected)


def test_a_model_that_samples_gives_one_result_for_one_seed():
    model = PPO("MlpPolicy", wrapped([]))
    agent = pg.model_agent(model, deterministic=False)
    first = pg.evaluate(SMALL, agent, 5).returns.tolist()
    assert pg.evaluate(SMALL, agent, 5).returns.tolist() == first
    assert pg.evaluate(SMALL, pg.model_agent(model), 5).returns.tolist() != first
    with pytest.warns(UserWarning, match="no effect: the model is a function"):
        pg.model_agent(np.zeros_like, wrapped([]), deterministic=False)


def test_normalised_observations_and_plain_functions():
    envs = VecNormalize(PormabVecEnv(SMALL, 4))
    envs.obs_rms.mean[:] = 5
    seen = []

    def policy(observations):
        seen.append(observations)
        return np.zeros((len(observations), 3), int)

    pg.evaluate(SMALL, pg.model_agent(policy, envs), 2)
    assert seen[0] == pytest.approx(np.full((2, 9), 1 / 3 - 5))


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: wrapped([lambda env: pg.HiddenState(env, observe=True)]), "hidden states"),
        (lambda: VecFrameStack(PormabVecEnv(SMALL, 2), 2), "VecFrameStack cannot be replayed"),
    ],
)
def test_what_cannot_be_scored_is_refused(env, message):
    with pytest.raises(pg.PormabError, match=message):
        pg.model_agent(PPO("MlpPolicy", env()))


def test_forgotten_wrappers_are_noticed():
    with pytest.raises(pg.PormabError, match="the wrappers that it was trained on"):
        pg.model_agent(PPO("MlpPolicy", wrapped([pg.BeliefObservation])), wrapped([]))
