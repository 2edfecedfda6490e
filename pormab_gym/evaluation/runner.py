"""Playing an agent's episodes, in batches, to estimate its value."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.arrays import Floats
from .._util.errors import PormabError, check_flag, check_integer
from .._util.progress import activity, report_progress
from .._util.stopwatch import clock
from ..files.output import warning_if_unwritten
from ..files.text import PathLike
from ..logs.reading.episodes import empty_record, write_episodes
from ..model.problem import Problem, check_problem
from ..model.random_streams import episode_keys
from ..model.simulator import Simulator
from ..model.stepping import REWARD
from ..solvers.horizon import check_episode_length
from ..solvers.policies.control_variate import variance_reduced_rewards
from .agent import Agent, BatchRng, HarnessView, SmallerBatches, agent_name, agent_notes
from .registry import as_agent, make_agent
from .result import Result

# Each seed has these random streams. No two seeds or streams share an episode.
EPISODES, AGENT, TRAINING = range(3)

# A batch of episodes holds at most this many belief entries, which limits its memory.
_MAX_BATCH_ENTRIES = 2**21
# The seeds and returns of more episodes would take gigabytes.
MAX_EPISODES = 10_000_000


def stream_seeds(seed: int, stream: int, count: int) -> tuple[int, ...]:
    """Return the first `count` episode seeds in one of the random streams of `seed`."""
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
    log: PathLike | None = None,
) -> Result:
    """Estimate an agent's value, and score it against the bound.

    Args:
        problem: The problem to play.
        agent: An agent, its name, or a function from one episode's beliefs `[arm, state]` to its
            actions `[arm]`.
        episodes: The number of episodes.
        seed: Agents that are given the same seed meet the same random streams.
        reduce_variance: Whether `returns` are variance-reduced, by an unbiased control variate.
        progress: A function that is called now and then with the fraction done.
        log: A .csv or .xlsx file, to which the actions and signals are written as a log. If it
            holds anything but an earlier such log, that is kept beside it, with a warning.

    Returns:
        The episodes' returns, with the value and score that they give.
    """
    result, record = play_episodes(problem, agent, episodes, seed, reduce_variance, progress, log)
    if log is not None and record is not None:
        with warning_if_unwritten():
            write_episodes(log, problem, record)
    return result


def play_episodes(
    problem: Problem,
    agent: Agent | str | Callable[[Floats], ArrayLike],
    episodes: int,
    seed: int,
    reduce_variance: bool,
    progress: Callable[[float], object] | None,
    log: PathLike | None,
) -> tuple[Result, NDArray[np.int32] | None]:
    """Return the result of `evaluate` and, if there is a `log`, the record to write to it."""
    check_episode_length(check_problem(problem), "playing episodes")
    reduce_variance = check_flag("reduce_variance", reduce_variance)
    episodes = check_integer("episodes", episodes, 1, MAX_EPISODES)
    seeds = stream_seeds(seed, EPISODES, episodes)
    record = None if log is None else empty_record(problem, episodes, log)
    player = make_agent(agent, problem) if isinstance(agent, str) else as_agent(agent)
    if getattr(player, "problem_fingerprint", problem.fingerprint) != problem.fingerprint:
        raise PormabError(
            f"agent {agent_name(player)!r} was made for another problem; make it for this one"
        )
    batch_size = max(1, _MAX_BATCH_ENTRIES // math.prod(problem.belief_shape))
    raw_returns, returns = np.zeros(episodes), np.zeros(episodes)
    seconds = 0.0
    done = 0

    def report(step: int) -> None:
        share = (done + min(batch_size, episodes - done) * (step + 1) / problem.horizon) / episodes
        report_progress(share)
        if progress:
            progress(share)

    while done < episodes:
        batch = slice(done, done + batch_size)
        rng = agent_rng(seed, done)
        rng.first_episode = done
        rng.seeds = seeds[batch]
        rng.fingerprint = problem.fingerprint
        batch_record = None if record is None else record[batch]
        try:
            with activity("playing episodes") if progress is None else nullcontext():
                played = _play_batch(problem, player, rng, reduce_variance, report, batch_record)
        except SmallerBatches as request:
            batch_size = request.size
        else:
            raw_returns[batch] = played.raw_returns
            returns[batch] = played.returns
            seconds += played.agent_seconds
            done = batch.stop
    name, notes = agent_name(player), agent_notes(player)
    return Result(problem, name, returns, raw_returns, seeds, seconds, notes), record


def agent_rng(seed: int, first_episode: int) -> BatchRng:
    """Return the agent's generator for the batch that begins with `first_episode`.

    No two batches draw the same numbers, and an episode's spawned stream is the same in any batch.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=(AGENT,), n_children_spawned=first_episode)
    return BatchRng(np.random.Philox(sequence, counter=first_episode << 128))


class _PlayedBatch(NamedTuple):
    raw_returns: Floats  # [episode]
    returns: Floats  # [episode], variance-reduced if that was asked for
    agent_seconds: float


def _play_batch(
    problem: Problem,
    agent: Agent,
    rng: BatchRng,
    reduce_variance: bool,
    report: Callable[[int], None],
    record: NDArray[np.int32] | None,  # [episode, step, action or signal, arm]
) -> _PlayedBatch:
    count = len(rng.seeds)
    raw_returns, reduced_returns = np.zeros((2, count))
    simulator = Simulator(problem, count)
    simulator.reset(episode_keys(rng.seeds))
    started = clock()
    agent.reset(count, rng)
    seconds = clock() - started
    prior_beliefs = np.empty_like(simulator.beliefs)
    for step in range(problem.horizon):
        if reduce_variance:
            np.copyto(prior_beliefs, simulator.beliefs)
        seconds += _play_step(simulator, agent)
        raw_returns += problem.discount**step * simulator.totals[:, REWARD]
        if reduce_variance:
            reduced_returns += problem.discount**step * variance_reduced_rewards(
                problem, step, prior_beliefs, simulator.actions, simulator.signals
            )
        if record is not None:
            record[:, step, 0], record[:, step, 1] = simulator.actions, simulator.signals
        report(step)
    return _PlayedBatch(raw_returns, reduced_returns if reduce_variance else raw_returns, seconds)


def _play_step(simulator: Simulator, agent: Agent) -> float:
    """Play one step of every episode, and return the seconds that the agent took."""
    view = HarnessView(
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
