"""The envs and the harness, beside their peers."""

import functools
import importlib
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from timing import Comparison, agree, in_new_process, race, timed

import pormab_gym as pg
from pormab_gym._util.arrays import Floats, Ints
from pormab_gym.envs.vector import PormabVectorEnv
from pormab_gym.evaluation.runner import agent_rng
from pormab_gym.model import random_streams as luck


def one_step() -> Comparison:
    """Random actions, so nearly every step of ours is cut down. Resets count on both sides."""

    def run(env: gym.Env[Any, Any], actions: list[Any]) -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    runs = []
    for env in (pg.BeliefObservation(gym.make("PORMAB-v0")), gym.make("CartPole-v1")):
        env.action_space.seed(0)
        runs.append(functools.partial(run, env, [env.action_space.sample() for _ in range(20_000)]))
        runs[-1]()
    return race(runs[0], runs[1], rounds=9, per=20_000)


class NumpyEnvs:
    """The vector env for arms of one size with `signal_from="current"`, in whole-array steps."""

    def __init__(self, problem: pg.Problem, states: Ints) -> None:
        types, (actions, self.size, self.signals) = problem.arm_types, problem.arms[0].signals.shape
        moves, signals = (
            np.array([getattr(a, f) for a in types]) for f in ("transitions", "signals")
        )
        kernel = np.einsum("kast,kaso->kaost", moves, signals)
        self.kernel = kernel.reshape(-1, self.size, self.size)
        # One contiguous table for each threshold: comparing is then a gather and an add.
        self.move_cuts = np.cumsum(moves, axis=3).reshape(-1, self.size).T[:-1].copy()
        self.signal_cuts = np.cumsum(signals, axis=3).reshape(-1, self.signals).T[:-1].copy()
        self.rewards = np.array([arm.rewards for arm in types]).ravel()
        self.costs = np.array([arm.costs for arm in types]).ravel()
        self.firsts, self.budget, self.states = problem.type_of * actions, problem.budget, states
        self.beliefs = np.tile([arm.belief for arm in problem.arms], (len(states), 1, 1))

    def step(self, actions: Ints, draws: Floats) -> tuple[Any, Floats]:
        chosen = self.firsts + actions
        if self.costs.take(chosen).sum(axis=1).max() > self.budget:
            raise ValueError("over the budget")
        rows = chosen * self.size + self.states
        self.states, signals = np.zeros((2, *actions.shape), dtype=np.int64)
        for cuts in self.move_cuts:
            self.states += draws[0] >= cuts.take(rows)
        for cuts in self.signal_cuts:
            signals += draws[1] >= cuts.take(rows)
        matrices = self.kernel.take(chosen * self.signals + signals, axis=0)
        beliefs = np.einsum("ens,enst->ent", self.beliefs, matrices)
        self.beliefs = beliefs / (beliefs @ np.ones(self.size))[..., None]
        flat = self.beliefs.astype(np.float32).reshape(len(actions), -1)
        return flat, self.rewards.take(rows).sum(axis=1)


def _affordable(envs: int, arms: int, steps: int = 20) -> Ints:
    """`[step, env, arm]`, for outreach."""
    levels = np.tile([2, 1] + [0] * 8, (steps, envs, arms // 10))
    return np.random.default_rng(1).permuted(levels, axis=2)


def _stepper(actions: Ints, observation: str = "beliefs") -> Callable[[], None]:
    _, count, arms = actions.shape
    envs = gym.make_vec("PORMAB-v0", count, arms=arms, observation=observation, horizon=10**4)
    envs.reset(seed=0)

    def run() -> None:
        for action in actions:
            envs.step(action)

    run()
    return run


def vector_step() -> Comparison:
    """Actions within the budget, since cutting them down does not vectorise."""
    problem, rng = pg.make_problem(arms=100), np.random.default_rng(0)
    envs = gym.make_vec("PORMAB-v0", 1024, problem=problem, observation="beliefs")
    assert isinstance(envs, PormabVectorEnv)
    envs.reset(seed=0)
    simulator = envs._episodes.simulator
    peer = NumpyEnvs(problem, simulator.states.copy())
    actions = _affordable(1024, 100)
    for step in range(3):  # with our own draws, both must give the same episodes
        keys = luck.substreams(luck.substreams(simulator.keys, luck.DYNAMICS), step)
        draws = (luck.sample_keys(keys, 200) >> np.uint64(11)) * 2.0**-53
        expected = peer.step(actions[step], draws.reshape(1024, 100, 2).transpose(2, 0, 1))
        beliefs, rewards, *_ = envs.step(actions[step])
        agree(np.allclose(beliefs, expected[0]) and np.allclose(rewards, expected[1]), "the step")
    return race(
        lambda: [envs.step(action)[1] for action in actions],
        lambda: [peer.step(action, rng.random((2, 1024, 100)))[1] for action in actions],
        rounds=15,
        per=len(actions),
    )


def arm_view() -> Comparison:
    actions = _affordable(1024, 100)
    return race(_stepper(actions, "arm-beliefs"), _stepper(actions), 15, len(actions))


def step_sizes() -> None:
    print("| Envs | Arms | For an arm | Cores busy |\n| --: | --: | --: | --: |")
    for count, arms in ((64, 10), (256, 100), (512, 100), (8192, 100), (4, 10**5), (1, 10**6)):
        actions = _affordable(count, arms, 10)
        run, used = _stepper(actions), time.process_time()
        times = [timed(run)[0] for _ in range(15)]
        cores, each = (time.process_time() - used) / sum(times), np.median(times) / actions.size
        print(f"| {count:,} | {arms:,} | {each * 1e9:.1f} ns | {cores:.1f} |", flush=True)


def scoring() -> Comparison:
    """The agent and the bound are ready beforehand. Only our side reduces the variance."""
    problem = pg.make_problem(arms=100)
    agent = pg.make_agent("lagrangian-knapsack", problem)
    env = pg.BeliefObservation(gym.make("PORMAB-v0", problem=problem))
    result, unseen = pg.evaluate(problem, agent, 1000), np.zeros((1, 100), dtype=np.int64)

    def loop() -> None:
        returns = np.zeros(1000)
        for episode, seed in enumerate(result.seeds):
            beliefs = env.reset(seed=seed)[0]
            agent.reset(1, agent_rng(0, episode))
            for step in range(problem.horizon):
                view = pg.View(beliefs.reshape(1, 100, 3).astype(np.float64), unseen, unseen, step)
                beliefs, reward, *_ = env.step(np.asarray(agent.act(view))[0])
                returns[episode] += problem.discount**step * float(reward)
        # The loop sees float32 beliefs, which now and then tips a close call.
        agree(np.isclose(returns, result.raw_returns).mean() > 0.8, "the episodes' returns")

    found = race(lambda: pg.evaluate(problem, agent, 1000), loop, rounds=3)
    raw = race(lambda: pg.evaluate(problem, agent, 1000, reduce_variance=False), int, rounds=3)
    return found._replace(note=f"{found.theirs / raw.ours:.3g} without variance reduction")


def warm_start() -> Comparison:
    """A new process, with the compiled kernels already on disk."""
    code = "import gymnasium as g; e = g.make({!r}); e.reset(); e.step(e.action_space.sample())"
    ours, theirs = (
        functools.partial(in_new_process, code.format(env_id))
        for env_id in ("pormab_gym:PORMAB-v0", "CartPole-v1")
    )
    ours()
    return race(ours, theirs, rounds=9)


def training_share() -> None:
    """How much of a learner's training goes to `PormabVecEnv`. Needs the rl extra."""
    print("| Learner | Share of training spent in the env |\n| --- | --: |")
    vec_env = importlib.import_module("pormab_agents.rl").PormabVecEnv
    step, spent = vec_env.step_wait, [0.0]

    def timed_step(self: Any) -> Any:
        seconds, output = timed(lambda: step(self))
        spent[0] += seconds
        return output

    with mock.patch.object(vec_env, "step_wait", timed_step):
        for name in ("ppo", "a2c", "recurrent-ppo"):
            pg.make_agent(name, pg.make_problem(), steps=1, rounds=1)  # warm up
            spent[0] = 0.0
            learner: Any = pg.make_agent(name, pg.make_problem(), steps=100_000, rounds=1)
            print(f"| `{name}` | {spent[0] / learner.training.seconds:.0%} |", flush=True)
