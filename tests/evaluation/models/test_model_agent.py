"""Any stack of wrappers gives a plain loop's returns, or a refusal or warning that names one."""

import copy
import gc
import pickle
import random
import threading
import time
import types
import warnings
import weakref

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers as w
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3.common.monitor import Monitor

import pormab_gym as pg
from pormab_gym.evaluation.models import model_agent

PROBLEM = pg.make_problem(arms=3, budget=2, horizon=6)


def make(*wrappers):
    env = gym.make("PORMAB-v0", problem=PROBLEM)
    for wrapper in wrappers:
        env = wrapper(env)
    return env


def numbers(observation):
    if isinstance(observation, dict):
        observation = tuple(observation.values())
    if isinstance(observation, tuple):
        return np.concatenate([numbers(part) for part in observation])
    return np.ravel(observation).astype(float)


def row(batch, index):
    if isinstance(batch, dict):
        return {key: row(part, index) for key, part in batch.items()}
    return tuple(row(part, index) for part in batch) if isinstance(batch, tuple) else batch[index]


class Chaotic:
    """Any change to what it sees, or has seen, changes its action. It overspends, and it ties."""

    def __init__(self, env):
        self.space = env.action_space

    def one(self, observation, memory, masks=None):
        rng = np.random.default_rng([memory, *numbers(observation).view(np.uint32).tolist()])
        if isinstance(self.space, gym.spaces.Box):
            action = rng.integers(0, 2, self.space.shape).astype(np.float32)
        elif isinstance(self.space, gym.spaces.Discrete):
            action = rng.choice(self.space.n if masks is None else np.flatnonzero(masks))
        else:
            action = rng.integers(self.space.nvec)
        return action, int(rng.integers(2**31))

    def predict(self, observation, state, episode_start, deterministic, **masks):
        assert episode_start.all() == (state is None)
        masks = masks.get("action_masks", [None] * len(episode_start))
        state = state or [0] * len(masks)
        pairs = [self.one(row(observation, i), state[i], masks[i]) for i in range(len(masks))]
        return np.array([action for action, _ in pairs]), [memory for _, memory in pairs]


class Masked(Chaotic):
    def predict(self, observation, state, episode_start, deterministic, action_masks):
        return super().predict(observation, state, episode_start, True, action_masks=action_masks)


def model_for(env):
    return Masked(env) if env.has_wrapper_attr("action_masks") else Chaotic(env)


def plain_loop(env, seeds):
    """The discounted rewards of the env itself, whatever the wrappers make of them."""
    model, base, rewards, returns = model_for(env), env.unwrapped, [], []

    def step(action):
        output = type(base).step(base, action)
        rewards.append(output[1])
        return output

    base.step = step
    for seed in seeds:
        rewards.clear()
        observation, memory, ended = env.reset(seed=seed)[0], 0, False
        while not ended:
            masks = env.get_wrapper_attr("action_masks")() if isinstance(model, Masked) else None
            action, memory = model.one(observation, memory, masks)
            observation, _, terminated, truncated, _ = env.step(action)
            ended = terminated or truncated
        returns.append(sum(PROBLEM.discount**step * paid for step, paid in enumerate(rewards)))
    return returns


def scored(env, episodes=4, seed=0):
    agent = pg.model_agent(model_for(env), env)
    return pg.evaluate(PROBLEM, agent, episodes, seed, reduce_variance=False)


class Appends(gym.Wrapper):
    """Shows one more number, `extra(reward, info)`."""

    def __init__(self, env):
        super().__init__(env)
        size = gym.spaces.flatten_space(env.observation_space).shape[0] + 1
        self.observation_space = gym.spaces.Box(-1e9, 1e9, (size,), np.float64)

    def show(self, observation, extra):
        return np.append(
            np.resize(numbers(observation), self.observation_space.shape[0] - 1), extra
        )

    def reset(self, **arguments):
        observation, info = self.env.reset(**arguments)
        return self.show(observation, 0), info

    def step(self, action):
        observation, reward, *ends, info = self.env.step(action)
        return self.show(observation, self.extra(reward, info)), reward, *ends, info


class ShowsOverspending(Appends):
    def extra(self, reward, info):
        return info["overspent"] + info["requested_cost"] if "cost" in info else -1


class SeededNoise(Appends):
    def extra(self, reward, info):
        return self.np_random.normal()


class OwnNoise(Appends):
    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(0)

    def extra(self, reward, info):
        return self.rng.normal()


class Curriculum(Appends):
    """Changes only in the fourth episode."""

    episodes = 0

    def reset(self, **arguments):
        self.episodes += 1
        return super().reset(**arguments)

    def extra(self, reward, info):
        return self.episodes > 3


class Dawdles(gym.Wrapper):
    """Repeats an action a random number of times."""

    def step(self, action):
        while not (output := self.env.step(action))[3] and self.np_random.random() < 0.4:
            pass
        return output


class Scribbles(gym.ActionWrapper):
    def action(self, action):
        if np.ndim(action):
            action[:] = action[::-1].copy()
        return action


class ShowsReward(Appends):
    def extra(self, reward, info):
        return reward


class ShowsGoodNews(Appends):
    def extra(self, reward, info):
        return reward > 1.5


class RestsAfterGoodNews(gym.Wrapper):
    last = 0

    def step(self, action):
        output = self.env.step(action * (self.last < 1.5))
        self.last = output[1]
        return output


class Peeks(Appends):
    def __init__(self, env):
        super().__init__(pg.HiddenState(env))

    def extra(self, reward, info):
        return info["states"].sum()


class ReadsTheClock(Appends):
    def extra(self, reward, info):
        return time.perf_counter_ns()


class FixesTheSeed(gym.Wrapper):
    def reset(self, seed=None, options=None):
        return self.env.reset(seed=42)


def noise_in_a_closure(env):
    rng = np.random.default_rng(1)
    return w.TransformObservation(env, lambda seen: seen + rng.normal(), env.observation_space)


def timer_in_a_closure(env):
    timer = w.TimeAwareObservation(w.TimeLimit(env, 1000))
    return w.TransformObservation(timer, lambda x: x * timer.timesteps, timer.observation_space)


def counter_in_a_closure(env, note=lambda count, reward: count + 1):
    """One dict is reached through a wrapper's attribute, and through a function."""

    class Notes(gym.Wrapper):
        def reset(self, seed=None, options=None):
            self.notes["last"] = 0
            return self.env.reset(seed=seed, options=options)

        def step(self, action):
            output = self.env.step(action)
            self.notes["last"] = note(self.notes["last"], output[1])
            return output

    env = Notes(env)
    env.notes = notes = {}
    return w.TransformObservation(env, lambda seen: seen + notes["last"], env.observation_space)


class CountsEndings(Appends):
    """Relies on what a `Monitor` under it adds."""

    endings = 0

    def __init__(self, env):
        super().__init__(Monitor(env))

    def extra(self, reward, info):
        self.endings += "episode" in info
        return self.endings + self.env.get_total_steps()


LOCK = threading.Lock()


class HoldsOn(gym.Wrapper):
    @torch.no_grad()
    def step(self, action):
        if self.env.has_wrapper_attr("holds"):
            return self.env.step(action)
        assert LOCK.acquire(timeout=5)
        try:
            return self.env.step(action)
        finally:
            LOCK.release()

    holds = True


class Positional(gym.Wrapper):
    def reset(self, seed=None, options=None):
        if isinstance(self.env, Positional):
            return self.env.reset(seed, options)
        return self.env.reset(seed=seed, options=options)


def frozen_normaliser(env):
    env = w.NormalizeObservation(env)
    env.obs_rms.mean += 0.3
    env.update_running_mean = False
    return env


def as_tuple(env):
    space = gym.spaces.Tuple([env.observation_space] * 2)
    return w.TransformObservation(env, lambda seen: (seen, copy.deepcopy(seen)), space)


def masker(env):
    if not isinstance(env.action_space, gym.spaces.Discrete):
        raise ValueError
    return ActionMasker(env, lambda inner: np.arange(inner.action_space.n) != 1)


FAIR = {
    "beliefs": pg.BeliefObservation,
    "time left": pg.TimeLeftObservation,
    "hidden state in info": pg.HiddenState,
    "scores": pg.ScoreActions,
    "discrete": pg.DiscreteActions,
    "one arm": pg.OneArmAtATime,
    "time": lambda env: w.TimeAwareObservation(w.TimeLimit(env, 1000)),
    "time in a dict": lambda env: w.TimeAwareObservation(w.TimeLimit(env, 1000), flatten=False),
    "tuple": as_tuple,
    "delay": lambda env: w.DelayObservation(env, 2),
    "frames": lambda env: w.FrameStackObservation(env, 2),
    "flatten": w.FlattenObservation,
    "normalise": w.NormalizeObservation,
    "frozen": frozen_normaliser,
    "skip": lambda env: w.MaxAndSkipObservation(env, 2),
    "sticky": lambda env: w.StickyAction(env, 0.5),
    "autoreset": w.Autoreset,
    "statistics": lambda env: w.RecordEpisodeStatistics(env, stats_key=str(env)),
    "normalise rewards": w.NormalizeReward,
    "round rewards": lambda env: w.TransformReward(env, round),
    "monitor": Monitor,
    "time feature": lambda env: TimeFeatureWrapper(w.FlattenObservation(env)),
    "masker": masker,
    "noise in a closure": noise_in_a_closure,
    "counter in a closure": counter_in_a_closure,
    "positional": lambda env: Positional(Positional(env)),
    "invert rewards": lambda env: w.TransformReward(env, lambda paid: 1 / paid),
    "CountsEndings": CountsEndings,
    "HoldsOn": HoldsOn,
    "timer in a closure": timer_in_a_closure,
    **{
        wrapper.__name__: wrapper
        for wrapper in (ShowsOverspending, SeededNoise, OwnNoise, Curriculum, Dawdles, Scribbles)
    },
}
UNFAIR = {
    "ShowsReward": (ShowsReward, "lets rewards decide"),
    "ShowsGoodNews": (ShowsGoodNews, "lets rewards decide"),
    "RestsAfterGoodNews": (RestsAfterGoodNews, "lets rewards decide"),
    "TransformObservation": (
        lambda env: counter_in_a_closure(env, lambda _, reward: reward),
        "lets rewards decide",
    ),
    "Peeks": (Peeks, "lets the hidden states decide"),
    "FixesTheSeed": (FixesTheSeed, "starts another episode"),
    "TimeLimit": (lambda env: w.TimeLimit(env, 2), "ends the episode after 2 of the problem's 6"),
}
EVERY = FAIR | {name: wrapper for name, (wrapper, _) in UNFAIR.items()}
EVERY["ReadsTheClock"] = ReadsTheClock


def usable(names):
    """Many wrappers do not fit together, and say so in their own ways."""
    try:
        return bool(plain_loop(make(*map(EVERY.get, names)), range(4)))
    except Exception:
        return False


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@settings(max_examples=250)
@given(
    st.sampled_from([[], ["beliefs"]]),
    st.lists(st.sampled_from(list(EVERY)), max_size=5),
    st.integers(0, 2**32),
)
def test_any_stack_gives_a_plain_loops_returns_or_is_refused_by_name(first, names, seed):
    assume(usable(names := first + names))
    env, refusal = make(*map(EVERY.get, names)), None
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = scored(env, seed=seed)
    except pg.PormabError as error:
        refusal = str(error)
    if refusal:
        assert any(f": {name} " in refusal for name in set(names) & set(UNFAIR)), refusal
    elif doubts := [str(each.message) for each in caught if "unverified" in str(each.message)]:
        assert all(": ReadsTheClock does not repeat itself" in doubt for doubt in doubts)
    else:  # on the very env that was scored, which must be as it was
        assert result.raw_returns == pytest.approx(plain_loop(env, result.seeds), abs=1e-12)


@pytest.mark.parametrize("name", FAIR)
def test_each_fair_wrapper_is_scored_as_in_a_plain_loop_in_any_batches(name, monkeypatch):
    under = {"beliefs": [], "masker": [pg.DiscreteActions]}.get(name, [pg.BeliefObservation])
    env = make(*under, FAIR[name])
    whole = scored(env, 7)
    monkeypatch.setattr(model_agent, "_MAX_BATCH_EPISODES", 2)
    assert scored(env, 7).raw_returns.tolist() == whole.raw_returns.tolist()
    assert whole.raw_returns == pytest.approx(plain_loop(env, whole.seeds), abs=1e-12)
    assert torch.is_grad_enabled()


@pytest.mark.parametrize("name", UNFAIR)
@pytest.mark.parametrize("episodes", [1, 5])
def test_each_unfair_wrapper_is_refused_by_name_with_the_reason(name, episodes):
    wrapper, reason = UNFAIR[name]
    with pytest.raises(pg.PormabError, match=f": {name} {reason}"):
        scored(make(pg.BeliefObservation, wrapper, FAIR["frames"], Monitor), episodes)


@pytest.mark.parametrize("episodes", [1, 5])
def test_a_wrapper_that_does_not_repeat_itself_is_named_once_as_unverified(episodes):
    with pytest.warns(UserWarning, match="unverified: ReadsTheClock does not repeat") as caught:
        scored(make(pg.BeliefObservation, ReadsTheClock, FAIR["frames"], Monitor), episodes)
    assert len(caught) == 1


def test_a_timer_counts_each_step_once():
    env = gym.make("PORMAB-v0", horizon=4, max_episode_steps=4)
    env, times = w.TimeAwareObservation(pg.BeliefObservation(env)), []

    def act(observations):
        times.append(observations[0, -1])
        return np.zeros((1, 10), int)

    pg.evaluate(env.unwrapped.problem, pg.model_agent(act, env), 1)
    assert times == [0, 1, 2, 3]


class GlobalNoise(Appends):
    def extra(self, reward, info):
        return np.random.normal() + random.random() + torch.rand(1).item()  # noqa: NPY002


class Explores(gym.ActionWrapper):
    def action(self, action):
        return self.action_space.sample()


@pytest.mark.parametrize("wrapper", [GlobalNoise, Explores])
def test_a_wrapper_that_no_plain_loop_repeats_is_seeded_and_global_state_is_left_alone(wrapper):
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return pickle.dumps((legacy, random.getstate(), torch.get_rng_state().tolist()))

    before = states()
    one, same = (scored(make(wrapper), 6).raw_returns.tolist() for _ in "ab")
    assert (one, before) == (same, states())


def test_episodes_get_different_global_draws():
    noises = []

    def act(observations):
        noises.extend(observations[:, -1])
        return np.zeros((len(observations), 3), int)

    pg.evaluate(PROBLEM, pg.model_agent(act, make(GlobalNoise)), 5)
    assert len(set(noises[-5 * 6 :])) == 5 * 5 + 1  # each episode starts with a 0


class DrawsFromAGlobal(Appends):
    def extra(self, reward, info):
        return NOISE.random()


class ReadsTheEnvByName(Appends):
    def extra(self, reward, info):
        return TIMER.timesteps


TIMER, NOISE = make(FAIR["time"]), np.random.default_rng(0)


def test_a_wrapper_may_draw_from_a_generator_with_a_global_name():
    result = scored(env := make(DrawsFromAGlobal))
    assert result.raw_returns == pytest.approx(plain_loop(env, result.seeds), abs=1e-12)


def test_a_class_that_reads_the_env_by_a_global_name_is_unverified():
    with pytest.warns(UserWarning, match="unverified: ReadsTheEnvByName refers to the env"):
        scored(ReadsTheEnvByName(TIMER))
    assert TIMER.timesteps == 0


def test_a_global_named_env_is_not_mistaken_for_self_env():
    source = """
class Passes(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
    def step(self, action):
        return self.env.step(action)
env = Passes(make())
"""
    exec(source, notebook := {"__name__": "__main__", "gym": gym, "make": make})
    result = scored(notebook["env"])
    assert result.raw_returns == pytest.approx(plain_loop(make(), result.seeds), abs=1e-12)


@pytest.mark.parametrize(
    ("wrapper", "read"),
    [
        (FAIR["frames"], lambda env: (env.unwrapped.problem, env.spec, env.stack_size)),
        (pg.OneArmAtATime, lambda env: env.action_masks()),
        (w.RecordEpisodeStatistics, lambda env: env.episode_returns),
    ],
)
def test_a_function_that_refers_to_the_env_is_unverified(wrapper, read):
    env = make(wrapper)

    def act(observations):
        read(env)
        return np.zeros((len(observations), *env.action_space.shape), int)

    with pytest.warns(UserWarning, match="unverified: the model act refers to the env"):
        result = pg.evaluate(PROBLEM, pg.model_agent(act, env), 3)
    assert result.returns.tolist() == pg.evaluate(PROBLEM, "passive", 3).returns.tolist()


def test_a_function_that_gets_its_masks_through_a_library_object_is_unverified():
    vector_env = gym.vector.SyncVectorEnv([lambda: make(pg.OneArmAtATime)])
    vector_env.reset(seed=0)

    def act(observations):
        return np.full(len(observations), vector_env.call("action_masks")[0].argmax())

    with pytest.warns(UserWarning, match="unverified: the model act refers to the env"):
        pg.evaluate(PROBLEM, pg.model_agent(act, vector_env), 3)


def test_open_files_are_neither_copied_nor_written(tmp_path):
    env = make(lambda env: Monitor(env, str(tmp_path / "log")), OwnNoise)
    scored(env)
    with open(tmp_path / "own", "w") as file:
        scored(w.TransformReward(env, lambda reward: reward + file.closed))
        env.file = file
        with pytest.raises(pg.PormabError, match="OwnNoise cannot be copied"):
            scored(FAIR["frames"](env))
    env.close()
    assert len((tmp_path / "log.monitor.csv").read_text().splitlines()) == 2


def test_a_fault_in_a_wrapper_names_it():
    env = w.TransformReward(make(), lambda reward: reward / 0)
    with pytest.raises(pg.PormabError, match="TransformReward raised ZeroDivisionError"):
        scored(FAIR["frames"](env))


@pytest.mark.parametrize("observation", ["signals", "beliefs"])
def test_the_native_vector_env_serves_as_the_env(observation):
    envs = gym.make_vec("PORMAB-v0", 2, problem=PROBLEM, observation=observation)
    single = make(*[pg.BeliefObservation] * (observation == "beliefs"))
    agent = pg.model_agent(Chaotic(single), w.vector.RecordEpisodeStatistics(envs))
    result = pg.evaluate(PROBLEM, agent, 5)
    assert result.raw_returns == pytest.approx(plain_loop(single, result.seeds), abs=1e-12)
    with pytest.raises(pg.PormabError, match="FlattenObservation cannot be replayed"):
        pg.model_agent(Chaotic(single), w.vector.FlattenObservation(envs))
    with pytest.raises(pg.PormabError, match="Own cannot be replayed"):
        pg.model_agent(Chaotic(single), type("Own", (type(envs),), {"_masked": None})(2))


def test_a_borrowed_reset_still_notices_another_problem():
    agent = pg.model_agent(lambda seen: np.zeros((len(seen), 3), int), make())
    borrower = types.SimpleNamespace(reset=agent.reset, act=agent.act)
    with pytest.warns(UserWarning, match="another problem"):
        pg.evaluate(PROBLEM.replace(budget=4), borrower, 2, reduce_variance=False)


def test_an_env_that_refuses_overspending_does_so_when_scored():
    envs = gym.make_vec("PORMAB-v0", 2, problem=PROBLEM, on_overspend="raise")
    with pytest.raises(pg.PormabError, match="over the budget"):
        pg.evaluate(PROBLEM, pg.model_agent(lambda seen: np.full((len(seen), 3), 2), envs))


def test_actions_in_a_dict_and_a_wrong_count_of_actions():
    space = gym.spaces.Dict(levels=make().action_space)
    env = w.TransformAction(make(), lambda action: action["levels"], space)
    agent = pg.model_agent(lambda seen: {"levels": np.zeros((len(seen), 3), int)}, env)
    ours, passive = (pg.evaluate(PROBLEM, one, 3).returns.tolist() for one in (agent, "passive"))
    assert ours == passive
    with pytest.raises(pg.PormabError, match="batch of 5 observations, and returned 3 actions"):
        pg.evaluate(PROBLEM, pg.model_agent(lambda seen: [0, 0, 0], make()), 5)


class Overrules:
    """Asks the model, with a generator of its own, and then does nothing."""

    def __init__(self, agent):
        self.agent = agent

    def reset(self, episodes, rng):
        self.agent.reset(episodes, rng.spawn(1)[0])

    def act(self, view):
        return 0 * self.agent.act(view)


def test_inside_another_agent_the_model_sees_what_really_happened():
    seen = []

    def act(observations):
        seen.append(observations)
        return np.full((len(observations), 3), 2)

    pg.evaluate(PROBLEM, Overrules(pg.model_agent(act, make(OwnNoise))), 4)
    assert np.shape(seen)[:2] == (6, 4)
    assert not np.array(seen)[..., 3:6].any()  # the actions executed
    with pytest.raises(pg.PormabError, match="ShowsReward lets rewards decide"):
        pg.evaluate(PROBLEM, Overrules(pg.model_agent(act, make(ShowsReward))), 4)


@pytest.mark.parametrize(
    "name", ["frames", "one arm", "delay", "time", "skip", "ShowsOverspending"]
)
def test_views_that_the_seeds_do_not_predict_give_the_same_play(name):
    """With a generator of its own, the agent cannot foresee any outcome, and must replay."""
    problem = PROBLEM.replace(budget=6, horizon=14)  # With this budget, no action is cut down.
    env = FAIR[name](pg.BeliefObservation(gym.make("PORMAB-v0", problem=problem)))
    agent = pg.model_agent(model_for(env), env)
    expected = pg.evaluate(problem, agent, 3, reduce_variance=False)
    blind = types.SimpleNamespace(
        reset=lambda episodes, rng: agent.reset(episodes, np.random.default_rng(0)), act=agent.act
    )
    result = pg.evaluate(problem, blind, 3, reduce_variance=False)
    assert result.returns.tolist() == expected.returns.tolist()


def test_an_abandoned_episode_is_freed_and_a_finished_agent_can_be_copied():
    copies = weakref.WeakSet()

    class Counted(gym.Wrapper):
        def reset(self, **arguments):
            copies.add(self)
            return self.env.reset(**arguments)

    env, nothing = make(Counted), np.zeros((3, 3), int)
    agent = pg.model_agent(Chaotic(env), env)
    returns = pg.evaluate(PROBLEM, agent, 3).raw_returns.tolist()
    assert pg.evaluate(PROBLEM, copy.deepcopy(agent), 3).raw_returns.tolist() == returns
    agent.reset(3, np.random.default_rng(0))
    agent.act(pg.View(np.full((3, 3, 3), 1 / 3), nothing, nothing, 0))
    gc.collect()
    assert len(copies) == 3
    del agent
    for _ in "ab":
        gc.collect()
    assert len(copies) == 0


class Locks(gym.Wrapper):
    def step(self, action):
        assert not LOCK.locked()
        with LOCK:
            return self.env.step(action)


def without_source(env):
    exec("def step(self, action): return self.env.step(action)", members := {})
    return type("Sourceless", (gym.Wrapper,), {"step": members["step"]})(env)


@pytest.mark.parametrize(
    ("wrapper", "batch"),
    [(Locks, 4), (HoldsOn, 4), (without_source, 4), (Curriculum, 1), (Dawdles, 1)],
)
def test_episodes_run_in_lockstep_unless_a_plain_loop_would_differ(wrapper, batch):
    batches = []

    def act(observations):
        batches.append(len(observations))
        return np.zeros((len(observations), 3), int)

    agent = pg.model_agent(act, make(pg.BeliefObservation, wrapper))
    pg.evaluate(PROBLEM, agent, 4, reduce_variance=False)
    assert batches[-1] == batch
