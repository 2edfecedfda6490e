import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import pormab_gym as pg

from support import TINY, tiny


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([0] * 9 + [3], "arm 9 is 3; it must be a whole number from 0 to 2"),
        ([-1] + [0] * 9, "arm 0 is -1"),
        ([0, 0.5] + [0] * 8, "arm 1 is 0.5"),
        ([0, np.nan] + [0] * 8, "arm 1 is nan"),
        ([0] * 9, r"shape \(9,\).*10"),
        (np.zeros((1, 10), int), r"shape \(1, 10\).*10"),
        (1, r"shape \(\)"),
        (["1"] * 10, "whole numbers"),
        ([2, 2] + [0] * 8, "costs 4, over the budget of 3"),
    ],
)
def test_a_refused_action_names_the_place_and_changes_nothing(action, message):
    env, twin = (pg.BeliefObservation(gym.make("PORMAB-v0", on_overspend="raise")) for _ in "ab")
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(pg.PormabError, match=message):
        env.step(action)
    good = [1, 2] + [0] * 8
    assert data_equivalence(env.step(good), twin.step(good), exact=True)


def test_the_observation_and_info_report_what_was_executed():
    env = gym.make("PORMAB-v0")
    env.reset(seed=0)
    wanted = np.full(10, 2)
    observation, _, _, _, info = env.step(wanted)
    assert info == {"overspent": True, "requested_cost": 20, "cost": 3}
    assert sorted(observation[10:]) == [0] * 8 + [1, 2]
    assert wanted.tolist() == [2] * 10
    assert env.step(observation[10:])[4] == {"overspent": False, "requested_cost": 3, "cost": 3}


def test_a_problem_comes_as_an_object_or_a_path():
    assert gym.make("PORMAB-v0", problem=TINY / "unequal-arms.json").unwrapped.problem == tiny(
        "unequal-arms"
    )
    with pytest.raises(pg.PormabError, match="budget cannot be given together with problem"):
        gym.make("PORMAB-v0", problem=tiny("unequal-arms"), budget=1)


MAKERS = pytest.mark.parametrize("make", [gym.make, gym.make_vec])


@MAKERS
def test_the_problem_cannot_be_swapped_and_options_are_not_dropped_unseen(make):
    env = make("PORMAB-v0")
    with pytest.raises(pg.PormabError, match="make a new env"):
        env.unwrapped.problem = pg.make_problem(budget=1)
    env.unwrapped.problem = pg.make_problem().replace(name="renamed")
    assert (env.unwrapped.problem.name, env.unwrapped.problem.budget) == ("renamed", 3)
    with pytest.warns(UserWarning, match="setting budget on an env has no effect"):
        env.unwrapped.budget = 0
    env.reset(options={})
    with pytest.warns(UserWarning, match="'budget'.* has no effect") as caught:
        env.reset(options={"budget": 1})
    assert caught[0].filename == __file__


@MAKERS
def test_a_render_mode_that_is_set_later_takes_effect_from_the_next_episode(make):
    env = make("PORMAB-v0").unwrapped
    env.reset()
    env.step(env.action_space.sample())
    env.render_mode = "ansi"
    with pytest.raises(gym.error.ResetNeeded):
        env.render()
    env.reset()
    assert "step 0 of 100" in str(env.render())


def test_an_argument_set_through_the_wrappers_gets_a_warning():
    with pytest.warns(UserWarning, match="setting horizon on an env has no effect"):
        gym.make("PORMAB-v0").set_wrapper_attr("horizon", 3)


def test_a_higher_outreach_level_costs_helps_and_reveals_more():
    problem = pg.make_problem()
    assert len(problem.arm_types) == 10
    for arm in problem.arms:
        assert np.all(np.diff(arm.costs) > 0)
        assert np.all(np.diff(arm.transitions @ np.arange(3), axis=0) > 0)
        assert np.all(np.diff(np.trace(arm.signals, axis1=1, axis2=2)) > 0)


WORKERS = """
import functools, sys
import gymnasium as gym
import numpy as np

def make():
    env = gym.make("pormab_gym:PORMAB-v0", arms=200)
    crowd = gym.make_vec("PORMAB-v0", 256, arms=200)  # large enough to use threads
    crowd.reset(seed=0)
    crowd.step(crowd.action_space.sample())
    return env

if __name__ == "__main__":
    env = make()
    assert not {"torch", "matplotlib", "dask", "pydantic"} & set(sys.modules)
    env.reset(seed=6)
    expected = env.step(np.ones(200, int))[0]
    for context in ("fork", "spawn"):
        envs = gym.vector.AsyncVectorEnv([make] * 2, context=context)
        envs.reset(seed=5)
        assert np.array_equal(envs.step(np.ones((2, 200), int))[0][1], expected)
        envs.close()
"""


@pytest.mark.slow
def test_fresh_workers_find_the_env_after_threads_have_run_and_imports_stay_light(tmp_path):
    (tmp_path / "workers.py").write_text(WORKERS)
    done = subprocess.run(
        [sys.executable, "workers.py"], cwd=tmp_path, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr.decode()
