"""What other libraries expect of an env."""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence

import pormab_gym as pg
from pormab_gym.envs.episodes import episodes_of
from pormab_gym.envs.observer import OBSERVATIONS

from support import TINY


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("arguments", [{}, {"problem": TINY / "three-arms.json"}])
def test_an_unknown_argument_is_a_type_error_and_ours(make, arguments):
    with pytest.raises(TypeError, match="got an unexpected keyword argument 'frameskip'") as caught:
        make("PORMAB-v0", frameskip=1, **arguments)
    assert isinstance(caught.value, pg.PormabError)


@pytest.mark.parametrize("wrap", [gym.Wrapper, pg.HiddenState])
def test_reset_and_step_give_the_same_info(wrap):
    env = wrap(gym.make("PORMAB-v0", arms=2))
    infos = [env.reset(seed=0)[1], *(env.step(env.action_space.sample())[4] for _ in range(2))]
    kinds = [
        {key: (np.shape(value), np.asarray(value).dtype) for key, value in info.items()}
        for info in infos
    ]
    assert kinds[0] == kinds[1] == kinds[2]
    assert infos[0]["cost"] == infos[0]["requested_cost"] == 0


def test_an_env_on_a_file_is_remade_from_its_json():
    env = gym.make("PORMAB-v0", problem=TINY / "three-arms.json", observation="beliefs")
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.problem == env.unwrapped.problem
    assert again.spec == env.spec


def length(env):
    env.reset(seed=0)
    for steps in range(1, 1000):
        observation, _, _, truncated, _ = env.step(env.action_space.sample())
        assert observation in env.observation_space
        if np.all(truncated):
            return steps
    return None


def test_time_limits():
    timed = gym.wrappers.TimeAwareObservation
    assert length(timed(gym.make("PORMAB-v0", horizon=130))) == 130
    assert length(timed(pg.OneArmAtATime(gym.make("PORMAB-v0", arms=3, horizon=4)))) == 12
    assert length(timed(gym.make("PORMAB-v0", max_episode_steps=7))) == 7
    for limit, steps in ((10, 10), (500, 100), (-1, 100)):
        assert length(gym.make_vec("PORMAB-v0", 2, max_episode_steps=limit)) == steps
    assert length(gym.make_vec(gym.make("PORMAB-v0", horizon=120).spec, 2)) == 120


@pytest.mark.parametrize("mode", ["single", "sync", "vector_entry_point"])
def test_a_spec_does_not_cut_a_longer_horizon_short_unnoticed(mode):
    spec = EnvSpec.from_json(gym.make("PORMAB-v0", horizon=5).spec.to_json())

    def remade(**arguments):
        if mode == "single":
            return gym.make(spec, **arguments)
        return gym.make_vec(spec, 2, mode, **arguments)

    with pytest.warns(UserWarning, match="after 5 steps, before the horizon of 9; give max_ep"):
        remade(horizon=9)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert length(remade(horizon=9, max_episode_steps=-1, spec_horizon=None)) == 9
        assert length(remade(horizon=9, max_episode_steps=5, spec_horizon=None)) == 5
        assert length(remade()) == 5
        assert length(remade(horizon=3)) == 3
        remade(noise=0.1)
        spec = gym.make("PORMAB-v0", horizon=9, max_episode_steps=4).spec  # a limit that is meant
        assert length(remade()) == 4


def test_a_spec_that_is_remade_with_a_longer_problem_warns_too():
    spec = gym.make("PORMAB-v0", problem=pg.make_problem(horizon=5)).spec
    with pytest.warns(UserWarning, match="before the horizon of 9"):
        gym.make(spec, problem=pg.make_problem(horizon=9))


@pytest.mark.filterwarnings("ignore:a compact observation")
@pytest.mark.parametrize("observation", OBSERVATIONS)
def test_the_native_vector_env_is_the_synchronous_one(observation):
    arguments = {"observation": observation, "arm_rewards": True, "max_episode_steps": 3}
    arguments |= {"parameters": observation == "arm-beliefs", "arms": 4}
    native, sync = (gym.make_vec("PORMAB-v0", 3, mode, **arguments) for mode in (None, "sync"))
    assert native.observation_space == sync.observation_space
    assert data_equivalence(native.reset(seed=5), sync.reset(seed=5))
    for _ in range(9):
        actions = native.action_space.sample()
        assert data_equivalence(native.step(actions), sync.step(actions))
    check_env(sync.envs[0].unwrapped, skip_render_check=True)


def test_beliefs_by_argument_are_the_wrappers():
    envs = gym.make("PORMAB-v0", observation="beliefs"), pg.BeliefObservation(gym.make("PORMAB-v0"))
    by_argument, by_wrapper = map(pg.OneArmAtATime, envs)
    assert data_equivalence(by_argument.reset(seed=0), by_wrapper.reset(seed=0))
    for step in range(25):
        assert data_equivalence(by_argument.step(step % 2), by_wrapper.step(step % 2))
    with pytest.raises(pg.PormabError, match="already has observation='beliefs'"):
        pg.BeliefObservation(envs[0])


def test_reseeded_copies_have_futures_of_their_own():
    env, calls = gym.make("PORMAB-v0", render_mode="ansi"), np.arange(10) < 3
    env.reset(seed=0)
    env.step(calls)

    def future(seed):
        twin = copy.deepcopy(env)
        if seed is not None:
            twin.np_random = np.random.default_rng(seed)
        seen = tuple(twin.step(calls)[0].tobytes() for _ in range(3))
        belief = episodes_of(twin.unwrapped).simulator.beliefs[0, 0]
        assert " ".join(f"{chance:.2f}" for chance in belief) in twin.render()
        return seen

    assert len({future(seed) for seed in range(20)}) == 20
    assert (future(3), future(None)) == (future(3), future(None))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("family", ["Outreach", "Roads"])
def test_an_instance_by_option_is_that_by_argument(make, family):
    arguments = {"arms": 3, "observation": "compact" if family == "Roads" else "arm-beliefs"}
    arguments["parameters"] = family != "Roads"
    env, wanted = (make(f"PORMAB-{family}-v0", instance_seed=seed, **arguments) for seed in (0, 7))
    assert data_equivalence(env.reset(seed=1, options={"instance_seed": 7}), wanted.reset(seed=1))
    actions = env.action_space.sample()
    assert data_equivalence(env.step(actions), wanted.step(actions))
    env.reset()
    assert env.unwrapped.problem == wanted.unwrapped.problem


def test_fresh_instances_follow_from_the_seed_and_are_no_suites():
    env = pg.BeliefObservation(gym.make("PORMAB-v0", instance_seed="fresh"))

    def name_after_reset(seed):
        env.reset(seed=seed)
        return env.unwrapped.problem.name

    def names(first_seed):
        return [name_after_reset(seed) for seed in (first_seed, None, None)]

    assert names(0) == names(0)
    seeds = {int(name.rpartition("=")[2]) for name in names(0) + names(1)}
    assert (len(seeds), min(seeds) >= 2**32) == (6, True)
    agent = pg.model_agent(lambda beliefs: 1 * (beliefs[:, 1::3] > 0.4), env)
    problem, twin = env.unwrapped.problem, gym.make("PORMAB-v0", problem=env.unwrapped.problem)
    fixed = pg.model_agent(lambda beliefs: 1 * (beliefs[:, 1::3] > 0.4), pg.BeliefObservation(twin))
    env.reset()
    results = [pg.evaluate(problem, player, 3, reduce_variance=False) for player in (agent, fixed)]
    assert results[0].mean == results[1].mean
    with pytest.warns(UserWarning, match="the env was given one problem"):
        twin.reset(options={"instance_seed": 1})


def test_listed_actions_are_not_kept_for_an_instance_with_other_costs():
    same = pg.DiscreteActions(gym.make("PORMAB-v0", arms=3))
    same.reset(options={"instance_seed": 3})
    other = pg.DiscreteActions(gym.make("PORMAB-Buildings-v0", arms=4))
    with pytest.raises(pg.PormabError, match="other joint actions"):
        other.reset(options={"instance_seed": 3})
