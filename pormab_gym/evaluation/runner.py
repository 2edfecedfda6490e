"""Running an agent's episodes."""

import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.arrays import Floats
from .._util.errors import PormabError, check_flag, check_integer
from .._util.progress import activity, show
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
from .agent import Agent, BatchRng, HarnessView, SmallerBatches, agent_name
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
    log: PathLike | None = None,
) -> Result:
    """Estimate an agent's value, and score it against the bound.

    Args:
        agent: an agent, its name, or a function from one episode's beliefs `[arm, state]` to
            its actions `[arm]`.
        seed: agents that are given the same seed meet the same luck.
        reduce_variance: take the luck out of `returns` with a control variate, without bias.
        progress: called now and then with the share done.
        log: a .csv or .xlsx file, to which the actions and signals are written as a log. If it
            holds anything but an earlier such log, that is kept beside it, with a warning.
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
    """The result and, if there is a `log`, the record that the caller is to write to it."""
    check_episode_length(check_problem(problem), "playing episodes")
    reduce_variance = check_flag("reduce_variance", reduce_variance)
    episodes = check_integer("episodes", episodes, 1, MOST_EPISODES)
    seeds = stream_seeds(seed, EPISODES, episodes)
    record = None if log is None else empty_record(problem, episodes, log)
    player = make_agent(agent, problem) if isinstance(agent, str) else as_agent(agent)
    if getattr(player, "_made_for", problem.fingerprint) != problem.fingerprint:
        raise PormabError(
            f"agent {agent_name(player)!r} was made for another problem; make it for this one"
        )
    size = max(1, _BATCH_ENTRIES // math.prod(problem.belief_shape))
    raw, steady, seconds, first = np.zeros(episodes), np.zeros(episodes), 0.0, 0

    def report(step: int) -> None:
        share = (first + min(size, episodes - first) * (step + 1) / problem.horizon) / episodes
        show(share)
        if progress:
            progress(share)

    while first < episodes:
        batch, rng = slice(first, first + size), agent_rng(seed, first)
        rng.first, rng.seeds, rng.fingerprint = first, seeds[batch], problem.fingerprint
        try:
            with activity("playing episodes") if progress is None else nullcontext():
                own = None if record is None else record[batch]
                played = _play(problem, player, rng, reduce_variance, report, own)
        except SmallerBatches as wish:
            size = wish.size
        else:
            raw[batch], steady[batch], spent = played
            first, seconds = batch.stop, seconds + spent
    returns = steady if reduce_variance else raw.copy()
    return Result(problem, agent_name(player), returns, raw, seeds, seconds), record


def agent_rng(seed: int, first_episode: int) -> BatchRng:
    """Each batch draws from its own stretch, and spawns each episode's own child."""
    sequence = np.random.SeedSequence(seed, spawn_key=(AGENT,), n_children_spawned=first_episode)
    return BatchRng(np.random.Philox(sequence, counter=first_episode << 128))


def _play(
    problem: Problem,
    agent: Agent,
    rng: BatchRng,
    reduce_variance: bool,
    report: Callable[[int], None],
    record: NDArray[np.int32] | None = None,
) -> tuple[Floats, Floats, float]:
    """One batch's raw returns, its returns with the luck taken out, and the agent's time."""
    count = len(rng.seeds)
    simulator, (raw, steady) = Simulator(problem, count), np.zeros((2, count))
    simulator.reset(episode_keys(rng.seeds))
    started = clock()
    agent.reset(count, rng)
    seconds = clock() - started
    beliefs = np.empty_like(simulator.beliefs)  # before each step
    for step in range(problem.horizon):
        if reduce_variance:
            np.copyto(beliefs, simulator.beliefs)
        seconds += _play_step(simulator, agent)
        raw += problem.discount**step * simulator.totals[:, REWARD]
        if reduce_variance:
            seen = simulator.actions, simulator.signals
            steady += problem.discount**step * variance_reduced_rewards(
                problem, step, beliefs, *seen
            )
        if record is not None:
            record[:, step, 0], record[:, step, 1] = simulator.actions, simulator.signals
        report(step)
    return raw, steady, seconds


def _play_step(simulator: Simulator, agent: Agent) -> float:
    """Returns the agent's time."""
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
