"""What an agent is given, and what it must do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats, Ints
from .._util.errors import PormabError, check_integer, warn
from ..model.problem import Problem

_BELIEF_TOLERANCE = 1e-3  # lets float32 and printed beliefs pass


@dataclass(frozen=True)
class View:
    """All that an agent may know. The arrays are copies: keep or change them at will.

    Rewards are left out. They reveal the hidden state, and the bound would no longer hold.
    """

    beliefs: Floats  # [episode, arm, state], zero-padded
    signals: Ints  # [episode, arm]: the last ones; at first, each arm's count of signals
    actions: Ints  # [episode, arm]: the last ones; at first, 0
    step: int


class HarnessView(View):
    """A view that this package made, whose beliefs so need no checking."""


def check_view(view: View, problem: Problem, timeless: bool = False) -> None:
    """Check a view that a user made. A `timeless` agent can act after the horizon too."""
    beliefs, shape = np.asarray(view.beliefs), problem.belief_shape
    if beliefs.shape[1:] != shape:
        fix = "; for one episode, pass beliefs[None]" * (beliefs.shape == shape)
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
    """The generator that `evaluate` hands to `reset`. It tells `model_agent` which episodes."""

    first = 0  # the number of the batch's first episode
    seeds: Sequence[int] = ()
    fingerprint = ""  # the problem's


class SmallerBatches(Exception):
    """Has `evaluate` begin the batch again, and go on with at most `size` episodes in each."""

    def __init__(self, size: int) -> None:
        self.size = size


@runtime_checkable
class Agent(Protocol):
    """Plays a batch of episodes side by side."""

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        """A new batch begins. `rng.spawn(episodes)` gives streams that no batching changes."""

    def act(self, view: View) -> ArrayLike:
        """The actions `[episode, arm]`. Each episode's must fit the budget."""


@dataclass(frozen=True)
class Training:
    """What a learner's `training` attribute holds. Reports show its steps and its curve."""

    seed: int
    steps: int
    seconds: float
    curve: list[tuple[int, float]]  # (steps, value), on episodes that are not those of `evaluate`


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
