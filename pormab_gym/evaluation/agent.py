"""What an agent is given, and what it must do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints
from ..errors import PormabError


@dataclass(frozen=True)
class View:
    """All that an agent may know. The arrays are copies: keep or change them at will.

    Rewards are left out. They reveal the hidden state, and the bound would no longer hold.
    """

    beliefs: Floats  # [episode, arm, state], zero-padded
    signals: Ints  # [episode, arm]: the last ones; at first, each arm's count of signals
    actions: Ints  # [episode, arm]: the last ones; at first, 0
    step: int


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
