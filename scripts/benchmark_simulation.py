"""The envs and `evaluate`, timed beside their peers."""

import functools
import importlib
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from timing import (
    Comparison,
    agree,
    in_new_process,
    print_header,
    print_row,
    race,
    seconds_of,
    timed,
)

import pormab_gym as pg
from pormab_gym._util.arrays import Floats, Ints
from pormab_gym.envs.episodes import episodes_of
from pormab_gym.envs.vector import PormabVectorEnv
from pormab_gym.evaluation.runner import agent_rng
from pormab_gym.model import random_streams


def one_step() -> Comparison:
    """Time one step with beliefs, beside CartPole's.

    The actions are random, so nearly every one of ours overspends and has to be cut down. Resets
    count on both sides.
    """
    steps = 20_000

    def warmed_up_rollout(env: gym.Env[Any, Any]) -> Callable[[], None]:
        env.action_space.seed(0)
        actions = [env.action_space.sample() for _ in range(steps)]

        def rollout() -> None:
            env.reset(seed=0)
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()

        rollout()
        return rollout

    ours = warmed_up_rollout(pg.BeliefObservation(gym.make("PORMAB-v0")))
    theirs = warmed_up_rollout(gym.make("CartPole-v1"))
    return race(ours, theirs, rounds=9, per=steps)


class NumpyEnvs:
    """The vector env's peer, written with whole-array NumPy operations.

    It handles only arms of one size whose signals come from the current state. Its tables are
    flattened over `[type, action]`, so that each look-up is a single `take`.
    """

    def __init__(self, problem: pg.Problem, states: Ints) -> None:
        """Start from the hidden `states`, which have axes `[env, arm]`."""
        types = problem.arm_types
        n_actions, self.n_states, self.n_signals = problem.arms[0].signals.shape
        transitions = np.array([arm.transitions for arm in types])
        signals = np.array([arm.signals for arm in types])
        # The axes are [(type, action, signal), state, next state]. A belief times one of these
        # matrices is the next belief, before it is normalised.
        update_matrices = np.einsum("kast,kaso->kaost", transitions, signals)
        self.update_matrices = update_matrices.reshape(-1, self.n_states, self.n_states)
        self.transition_thresholds = self._thresholds(transitions)
        self.signal_thresholds = self._thresholds(signals)
        self.rewards = np.array([arm.rewards for arm in types]).ravel()
        self.costs = np.array([arm.costs for arm in types]).ravel()
        self.type_offsets = problem.type_of * n_actions
        self.budget = problem.budget
        self.states = states
        self.beliefs = np.tile([arm.belief for arm in problem.arms], (len(states), 1, 1))

    @staticmethod
    def _thresholds(probabilities: Floats) -> Floats:
        """Return cumulative probabilities, with axes `[outcome, (type, action, state)]`.

        The sampled outcome is the number of thresholds that a uniform draw reaches. The last
        threshold is 1, and is left out.
        """
        cumulative = np.cumsum(probabilities, axis=3).reshape(-1, probabilities.shape[3])
        return cumulative.T[:-1].copy()

    def step(self, actions: Ints, draws: Floats) -> tuple[Any, Floats]:
        """Return the flat beliefs and the rewards.

        Args:
            actions: The axes are `[env, arm]`.
            draws: Uniform numbers with axes `[2, env, arm]`, for the transitions and the signals.
        """
        transition_draws, signal_draws = draws
        action_rows = self.type_offsets + actions
        if self.costs.take(action_rows).sum(axis=1).max() > self.budget:
            raise ValueError("over the budget")
        state_rows = action_rows * self.n_states + self.states
        self.states, signals = np.zeros((2, *actions.shape), dtype=np.int64)
        for thresholds in self.transition_thresholds:
            self.states += transition_draws >= thresholds.take(state_rows)
        for thresholds in self.signal_thresholds:
            signals += signal_draws >= thresholds.take(state_rows)
        matrices = self.update_matrices.take(action_rows * self.n_signals + signals, axis=0)
        beliefs = np.einsum("ens,enst->ent", self.beliefs, matrices)
        self.beliefs = beliefs / (beliefs @ np.ones(self.n_states))[..., None]
        observations = self.beliefs.astype(np.float32).reshape(len(actions), -1)
        return observations, self.rewards.take(state_rows).sum(axis=1)


def _affordable_actions(n_envs: int, n_arms: int, steps: int = 20) -> Ints:
    """Return random outreach actions that spend exactly the budget, as `[step, env, arm]`."""
    levels = np.tile([2, 1] + [0] * 8, (steps, n_envs, n_arms // 10))
    return np.random.default_rng(1).permuted(levels, axis=2)


def _warmed_up_steps(actions: Ints, observation: str = "beliefs") -> Callable[[], None]:
    """Return a function that steps a vector env through `actions`, after calling it once."""
    _, n_envs, n_arms = actions.shape
    envs = gym.make_vec("PORMAB-v0", n_envs, arms=n_arms, observation=observation, horizon=10**4)
    envs.reset(seed=0)

    def take_steps() -> None:
        for action in actions:
            envs.step(action)

    take_steps()
    return take_steps


def vector_step() -> Comparison:
    """Time the vector env's step beside `NumpyEnvs`.

    The actions are within the budget, because NumPy cannot vectorise cutting them down.
    """
    n_envs = 1024
    n_arms = 100
    problem = pg.make_problem(arms=n_arms)
    envs = gym.make_vec("PORMAB-v0", n_envs, problem=problem, observation="beliefs")
    assert isinstance(envs, PormabVectorEnv)
    envs.reset(seed=0)
    simulator = episodes_of(envs).simulator
    peer = NumpyEnvs(problem, simulator.states.copy())
    actions = _affordable_actions(n_envs, n_arms)

    # With the simulator's own random numbers, the peer must play the same episodes.
    for step in range(3):
        dynamics_keys = random_streams.substreams(simulator.keys, random_streams.DYNAMICS)
        step_keys = random_streams.substreams(dynamics_keys, step)
        uniforms = (random_streams.sample_keys(step_keys, 2 * n_arms) >> np.uint64(11)) * 2.0**-53
        draws = uniforms.reshape(n_envs, n_arms, 2).transpose(2, 0, 1)
        peer_beliefs, peer_rewards = peer.step(actions[step], draws)
        beliefs, rewards, *_ = envs.step(actions[step])
        agree(np.allclose(beliefs, peer_beliefs) and np.allclose(rewards, peer_rewards), "the step")

    rng = np.random.default_rng(0)

    def ours() -> None:
        for action in actions:
            envs.step(action)

    def theirs() -> None:
        for action in actions:
            peer.step(action, rng.random((2, n_envs, n_arms)))

    return race(ours, theirs, rounds=15, per=len(actions))


def arm_view() -> Comparison:
    """Time the vector step with the per-arm view, beside the same step with plain beliefs."""
    actions = _affordable_actions(n_envs=1024, n_arms=100)
    with_view = _warmed_up_steps(actions, "arm-beliefs")
    return race(with_view, _warmed_up_steps(actions), rounds=15, per=len(actions))


def step_sizes() -> None:
    """Print the vector step's time for one arm, and how many cores it keeps busy."""
    print_header("Envs", "Arms", "Time for one arm's step", "Cores busy", text_columns=0)
    for n_envs, n_arms in ((64, 10), (256, 100), (512, 100), (8192, 100), (4, 10**5), (1, 10**6)):
        actions = _affordable_actions(n_envs, n_arms, steps=10)
        take_steps = _warmed_up_steps(actions)
        cpu_started = time.process_time()
        times = [seconds_of(take_steps) for _ in range(15)]
        cores = (time.process_time() - cpu_started) / sum(times)
        nanoseconds = np.median(times) / actions.size * 1e9
        print_row(f"{n_envs:,}", f"{n_arms:,}", f"{nanoseconds:.1f} ns", f"{cores:.1f}")


def scoring() -> Comparison:
    """Time `evaluate` beside a plain loop over `env.step`, on the same episodes.

    The agent and the bound are ready beforehand. Only `evaluate` reduces the variance.
    """
    episodes = 1000
    problem = pg.make_problem(arms=100)
    agent = pg.make_agent("lagrangian-knapsack", problem)
    env = pg.BeliefObservation(gym.make("PORMAB-v0", problem=problem))
    result = pg.evaluate(problem, agent, episodes)
    # This agent reads only beliefs, so zeros stand in for the view's signals and last actions.
    zeros = np.zeros((1, problem.n_arms), dtype=np.int64)

    def plain_loop() -> None:
        returns = np.zeros(episodes)
        for episode, seed in enumerate(result.seeds):
            beliefs, _ = env.reset(seed=seed)
            agent.reset(1, agent_rng(0, episode))
            for step in range(problem.horizon):
                view = pg.View(beliefs.reshape(1, 100, 3).astype(np.float64), zeros, zeros, step)
                beliefs, reward, *_ = env.step(np.asarray(agent.act(view))[0])
                returns[episode] += problem.discount**step * float(reward)
        # The loop sees float32 beliefs, which now and then changes a close decision.
        agree(np.isclose(returns, result.raw_returns).mean() > 0.8, "the episodes' returns")

    evaluate = functools.partial(pg.evaluate, problem, agent, episodes)
    comparison = race(evaluate, plain_loop, rounds=3)
    raw_times = [seconds_of(lambda: evaluate(reduce_variance=False)) for _ in range(3)]
    raw_ratio = comparison.theirs / np.median(raw_times)
    return comparison._replace(note=f"{raw_ratio:.3g} without variance reduction")


def warm_start() -> Comparison:
    """Time a new process up to its first step, with the compiled kernels already on disk."""
    code = "import gymnasium as g; e = g.make({!r}); e.reset(); e.step(e.action_space.sample())"
    ours = functools.partial(in_new_process, code.format("pormab_gym:PORMAB-v0"))
    theirs = functools.partial(in_new_process, code.format("CartPole-v1"))
    ours()
    return race(ours, theirs, rounds=9)


def training_share() -> None:
    """Print how much of a learner's training is spent in `PormabVecEnv`. It needs the rl extra."""
    print_header("Learner", "Share of training spent in the env")
    vec_env_class = importlib.import_module("pormab_agents.rl").PormabVecEnv
    step_wait = vec_env_class.step_wait
    step_times = []

    def timed_step_wait(self: Any) -> Any:
        seconds, output = timed(lambda: step_wait(self))
        step_times.append(seconds)
        return output

    with mock.patch.object(vec_env_class, "step_wait", timed_step_wait):
        for name in ("ppo", "a2c", "recurrent-ppo"):
            # A first, short training loads the kernels and PyTorch.
            pg.make_agent(name, pg.make_problem(), steps=1, rounds=1)
            step_times.clear()
            learner: Any = pg.make_agent(name, pg.make_problem(), steps=100_000, rounds=1)
            print_row(f"`{name}`", f"{sum(step_times) / learner.training.seconds:.0%}")
