"""What an agent is given, and what it must do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats, Ints
from .._util.errors import PormabError, check_integer, warn
from ..model.problem import Problem

# Beliefs that were printed, or rounded to float32, are still accepted.
_BELIEF_TOLERANCE = 1e-3


@dataclass(frozen=True)
class View:
    """All that an agent may know at one step. The arrays are copies, to keep or change at will.

    Rewards are left out, because they reveal the hidden states and the bound would no longer hold.

    Attributes:
        beliefs: `[episode, arm, state]`, padded with zeros for arms that have fewer states.
        signals: `[episode, arm]`, the last signals. At step 0 it holds each arm's count of signals.
        actions: `[episode, arm]`, the last actions. At step 0 they are 0.
        step: The number of steps taken so far.
    """

    beliefs: Floats
    signals: Ints
    actions: Ints
    step: int


class HarnessView(View):
    """A view that this package made, so that its beliefs need no checking."""


def check_view(view: View, problem: Problem, timeless: bool = False) -> None:
    """Check a view that a user made. A `timeless` agent can act after the horizon too."""
    beliefs = np.asarray(view.beliefs)
    shape = problem.belief_shape
    if beliefs.shape[1:] != shape:
        fix = "; for one episode, pass beliefs[None]" if beliefs.shape == shape else ""
        raise PormabError(
            f"the beliefs have shape {beliefs.shape}, and need the axes [episode, arm, state], "
            f"of which [arm, state] must be {shape}{fix}"
        )
    if check_integer("the view's step", view.step, 0) >= problem.horizon:
        late = f"past the problem's last step, {problem.horizon - 1}"
        fix = "count from 0 in each episode, or make the agent for problem.replace(horizon=...)"
        if not timeless:
            raise PormabError(f"step {view.step} is {late}; {fix}")
        warn(f"the step is {late}; {fix}")
    if not isinstance(view, HarnessView):
        broken = ~(np.isfinite(beliefs) & (beliefs > -_BELIEF_TOLERANCE)).all(axis=2)
        if broken.any():
            episode, arm = np.argwhere(broken)[0]
            raise PormabError(
                f"the belief of arm {arm} in episode {episode} is {beliefs[episode, arm]}; "
                "give probabilities"
            )
        if (np.abs(beliefs.sum(axis=2) - 1) > _BELIEF_TOLERANCE).any():
            warn("a belief in the view does not sum to 1; rescale it")


class BatchRng(np.random.Generator):
    """The generator that `evaluate` passes to `reset`. It tells `model_agent` about the batch."""

    first_episode = 0
    seeds: Sequence[int] = ()  # [episode]
    fingerprint = ""  # of the problem that is scored


class SmallerBatches(Exception):
    """Asks `evaluate` to begin the batch again, and to play at most `size` episodes in each."""

    def __init__(self, size: int) -> None:
        self.size = size


@runtime_checkable
class Agent(Protocol):
    """A policy that plays a batch of episodes in lockstep. Any object with these methods is one.

    It may also have the attributes `name` and `given`, which leaderboards show, and `notes`, a
    tuple of sentences that say where it had to leave its usual method. Those go to `Result.notes`.
    """

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        """Begin a new batch.

        Args:
            episodes: The number of episodes in the batch.
            rng: The agent's source of randomness. `rng.spawn(episodes)` gives each episode a random
                stream that does not depend on how the episodes are batched.
        """

    def act(self, view: View) -> ArrayLike:
        """Return the actions `[episode, arm]` for `view`. Each episode's must fit the budget."""


@dataclass(frozen=True)
class Training:
    """What a learner's `training` attribute holds. Reports show its steps and its curve.

    Attributes:
        seed: The training seed.
        steps: The number of steps that it trained for.
        seconds: The time that training took.
        curve: Pairs of steps and value, estimated on other episodes than those that are scored.
    """

    seed: int
    steps: int
    seconds: float
    curve: list[tuple[int, float]]


class FunctionAgent:
    """An agent made of a function from one episode's beliefs `[arm, state]` to its actions."""

    given = "beliefs"

    def __init__(self, policy: Callable[[Floats], ArrayLike]) -> None:
        self.policy = policy
        self.name = getattr(policy, "__name__", type(policy).__name__)

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        pass

    def act(self, view: View) -> ArrayLike:
        actions = [np.asarray(self.policy(beliefs)) for beliefs in view.beliefs]
        for action in actions:
            if action.shape != view.actions.shape[1:]:
                raise PormabError(
                    f"step {view.step}: it returned the shape {action.shape}; "
                    f"return one action an arm, {view.actions.shape[1:]}"
                )
        return np.array(actions)


def agent_name(agent: object) -> str:
    name = getattr(agent, "name", None)
    return name if isinstance(name, str) else type(agent).__name__


def agent_notes(agent: object) -> tuple[str, ...]:
    """Return the sentences in an agent's optional `notes`, and ignore any other use of the name."""
    notes = getattr(agent, "notes", ())
    if isinstance(notes, str):
        notes = (notes,)
    is_text = isinstance(notes, tuple | list) and all(isinstance(note, str) for note in notes)
    return tuple(note for note in notes if note) if is_text else ()
