"""Running an agent's episodes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..compiled import clock
from ..errors import PormabError, check_integer
from ..model.luck import episode_keys
from ..model.problem import Problem
from ..model.simulator import REWARD, Simulator
from ..solvers.control_variate import steady_rewards
from ..solvers.shared import check_problem
from .agent import Agent, View, agent_name
from .registry import as_agent, make_agent
from .result import Result

# A seed's streams. They are spawned apart, so no two seeds or streams share an episode.
EPISODES, AGENT, TRAINING = range(3)

_BATCH_ENTRIES = 2**21  # belief entries in one batch of episodes
MOST_EPISODES = 10_000_000


def stream_seeds(seed: int, stream: int, count: int) -> tuple[int, ...]:
    """The first `count` episode seeds of one of `seed`'s streams."""
    sequence = np.random.SeedSequence(check_integer("seed", seed, 0), spawn_key=(stream,))
    return tuple(sequence.generate_state(count, np.uint64).tolist())


def evaluate(
    problem: Problem,
    agent: Agent | str | Callable[[Floats], ArrayLike],
    episodes: int = 200,
    seed: int = 0,
    *,
    reduce_variance: bool = True,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Estimate an agent's value, and score it against the bound.

    Args:
        agent: an agent, its name, or a function from one episode's beliefs `[arm, state]` to
            its actions `[arm]`.
        seed: agents that are given the same seed meet the same luck.
        reduce_variance: take the luck out of `returns` with a control variate, without bias.
        progress: called now and then with the share done.
    """
    check_problem(problem)
    episodes = check_integer("episodes", episodes, 1, MOST_EPISODES)
    seeds = stream_seeds(seed, EPISODES, episodes)
    player = make_agent(agent, problem) if isinstance(agent, str) else as_agent(agent)
    if getattr(player, "_made_for", problem.fingerprint) != problem.fingerprint:
        raise PormabError(
            f"agent {agent_name(player)!r} was made for another problem; make it for this one"
        )
    entries = problem.n_arms * max(arm.n_states for arm in problem.arm_types)
    size = max(1, _BATCH_ENTRIES // entries)
    raw, steady, seconds = np.zeros(episodes), np.zeros(episodes), 0.0
    for first in range(0, episodes, size):
        batch = slice(first, min(first + size, episodes))
        simulator = Simulator(problem, batch.stop - first)
        simulator.reset(episode_keys(seeds[batch]))
        started = clock()
        player.reset(batch.stop - first, agent_rng(seed, first))
        seconds += clock() - started
        beliefs = np.empty_like(simulator.beliefs)  # before each step
        for step in range(problem.horizon):
            if reduce_variance:
                np.copyto(beliefs, simulator.beliefs)
            seconds += _play_step(simulator, player)
            raw[batch] += problem.discount**step * simulator.totals[:, REWARD]
            if reduce_variance:
                seen = simulator.actions, simulator.signals
                steady[batch] += problem.discount**step * steady_rewards(
                    problem, step, beliefs, *seen
                )
            if progress:
                progress((first + (batch.stop - first) * (step + 1) / problem.horizon) / episodes)
    returns = steady if reduce_variance else raw.copy()
    return Result(problem, agent_name(player), returns, raw, seeds, seconds)


def agent_rng(seed: int, first_episode: int) -> np.random.Generator:
    """Each batch draws from its own stretch, and spawns each episode's own child."""
    sequence = np.random.SeedSequence(seed, spawn_key=(AGENT,), n_children_spawned=first_episode)
    return np.random.Generator(np.random.Philox(sequence, counter=first_episode << 128))


def _play_step(simulator: Simulator, agent: Agent) -> float:
    """Returns the agent's time."""
    view = View(
        simulator.beliefs.copy(),
        simulator.signals.copy(),
        simulator.actions.copy(),
        simulator.steps,
    )
    try:
        started = clock()
        actions = agent.act(view)
        seconds = clock() - started
        simulator.step(actions, cut=False)
    except PormabError as error:
        raise PormabError(f"agent {agent_name(agent)!r}: {error}") from error.__cause__
    return seconds
