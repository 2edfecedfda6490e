import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

import pormab_gym as pg

from support import tiny


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("observation", ["signals", "beliefs"])
def test_the_native_vector_env_equals_the_synchronous_one(mode, observation):
    shared = {"id": "PORMAB-v0", "num_envs": 3, "problem": tiny("unequal-arms")}
    native = gym.make_vec(**shared, observation=observation, autoreset_mode=mode)
    sync = gym.make_vec(
        **shared,
        vectorization_mode="sync",
        vector_kwargs={"autoreset_mode": mode},
        wrappers=[pg.BeliefObservation] if observation == "beliefs" else [],
    )
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    assert native.observation_space == sync.observation_space
    assert data_equivalence(native.reset(seed=7), sync.reset(seed=7), exact=True)
    native.action_space.seed(0)
    for _ in range(17):
        actions = native.action_space.sample()
        step = native.step(actions)
        assert data_equivalence(step, sync.step(actions), exact=True)
        if mode is AutoresetMode.DISABLED and step[3].any():
            resets = (env.reset(options={"reset_mask": step[3]}) for env in (native, sync))
            assert data_equivalence(*resets, exact=True)


def test_the_harness_plays_the_same_episodes():
    problem = pg.make_problem(horizon=15)
    seen = []

    def weakest_first(beliefs):
        seen.append(beliefs.astype(np.float32).ravel())
        return 2 * (np.arange(10) == beliefs[:, 0].astype(np.float32).argmax())

    result = pg.evaluate(problem, weakest_first, episodes=4, seed=9, reduce_variance=False)
    in_harness = np.reshape(seen, (15, 4, 30))
    envs = gym.make_vec("PORMAB-v0", 4, problem=problem, observation="beliefs")
    observations, returns = envs.reset(seed=result.seeds)[0], np.zeros(4)
    for step in range(15):
        assert np.array_equal(observations, in_harness[step])
        actions = [weakest_first(row.reshape(10, 3)) for row in observations]
        observations, rewards, *_ = envs.step(np.array(actions))
        returns += 0.95**step * rewards
    assert returns.tolist() == result.raw_returns.tolist() == result.returns.tolist()


def test_one_bad_action_leaves_every_sub_env_as_it_was():
    envs, twins = (gym.make_vec("PORMAB-v0", 3, arms=2) for _ in "ab")
    envs.reset(seed=0)
    twins.reset(seed=0)
    with pytest.raises(pg.PormabError, match="episode 2: the action for arm 1 is 5"):
        envs.step(np.array([[1, 0], [0, 1], [0, 5]]))
    assert data_equivalence(envs.step(np.ones((3, 2), int)), twins.step(np.ones((3, 2), int)))


def test_a_partial_reset_is_refused():
    with pytest.raises(pg.PormabError, match="reset together"):
        gym.make_vec("PORMAB-v0", 2).reset(options={"reset_mask": np.array([True, False])})
