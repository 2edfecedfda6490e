"""One episode of a plain loop over a stack of wrappers, with someone else supplying the answers.

The loop asks two things: the model's `Choice` for an observation, and what was seen after a `Move`
of the env. The env under the wrappers shows them that answer in place of its own outcome.
"""

import contextlib
import enum
import functools
import itertools
import math
import pickle
from array import array
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, one_line
from ...envs.observations import Env, base_env, layers_of
from ...model.tables import REWARDS, STATES

_MOST_CHOICES = 1000  # for each arm in one step
_NUMPY = np.ndarray, np.generic


class Choice(NamedTuple):
    observation: Any
    masks: Any


class Move(NamedTuple):
    action: Ints  # [arm], as executed


class Sight(NamedTuple):
    """One episode's part of a `View`."""

    beliefs: Floats  # [arm, state]
    observation: Ints  # the signals, then the actions
    step: int


class Reveal(enum.IntEnum):
    """What the env lets the wrappers have beside the `Sight`. Each includes those before it."""

    NOTHING, STATES, REWARDS = range(3)


class Start(NamedTuple):
    seed: int
    key: int | None  # decides ties and cuts, in place of the seed's own
    sight: Sight


class Trace(NamedTuple):
    """A digest of each observation and action that passed between layers, and who made it."""

    digests: "array[int]"
    makers: list[str]

    def departure(self, other: "Trace") -> str | None:
        """The wrapper that first did something else in `other`."""
        if self.digests == other.digests:
            return None
        pairs = enumerate(zip(self.digests, other.digests, strict=False))
        shorter = min(len(self.makers), len(other.makers))
        return self.makers[next((at for at, (a, b) in pairs if a != b), shorter - 1)]


class WrappedEpisode:
    """`ask` answers a `Choice` with an action, and a `Move` with a `Sight`, or None for the last.

    `suspects[layer]` are watched: what they pass up and down goes into `trace`, and one that breaks
    the episode is named.
    """

    def __init__(
        self, env: Env, start: Start, masked: bool, suspects: list[bool], reveal: Reveal
    ) -> None:
        self.trace = Trace(array("q"), [])
        self.env, self._start, self._masked, self._reveal = env, start, masked, reveal
        self._suspects, self._watched = suspects, any(suspects)
        self._episodes = base_env(env, self)._episodes
        problem = self._episodes.problem
        self._numbers = problem.tables.numbers
        self._rewards, self._states = problem.tables.by_arm(REWARDS), problem.tables.by_arm(STATES)
        self._moves = self._choices = 0
        self._over = False  # whether the last move is made
        self._ended_by = ""

    def play(self, ask: Callable[[Choice | Move], Any]) -> None:
        env, self._ask, layers = self.env, ask, layers_of(self.env)
        names = [type(layer).__name__ for layer in layers]
        self._anyone = " or ".join(itertools.compress(names, self._suspects))
        with contextlib.ExitStack() as undo:
            _intercept(undo, self._episodes, "reset", self._begin)
            _intercept(undo, self._episodes, "step_alone", self._move)
            for depth in itertools.compress(range(len(layers)), self._suspects):
                self._watch_output(undo, layers[depth])
            for depth in itertools.compress(range(len(layers) - 1), self._suspects):
                self._watch_input(undo, layers[depth + 1], names[depth])
            masks = env.get_wrapper_attr("action_masks") if self._masked else lambda: None
            masker = type(getattr(masks, "__self__", env)).__name__
            most = _MOST_CHOICES * self._episodes.problem.n_arms
            observation, _ = env.reset(seed=self._start.seed)
            while not self._over:
                question = Choice(observation, self._call(masker, masks))
                if self._watched:
                    self._note(self._anyone, observation)
                    self._note(masker, question.masks)
                observation, _, terminated, truncated, _ = env.step(ask(question))
                self._choices += 1
                if (terminated or truncated) and not self._over:
                    raise PormabError(
                        f"{self._ended_by} ends the episode after {self._moves} of the problem's "
                        f"{self._episodes.horizon} steps, and the bound is for all of them; "
                        "leave it out, or make the env with that horizon"
                    )
                if self._choices > most:
                    raise PormabError(f"the env has not moved after {most:,} steps of {env}")

    def _begin(self, reset: Callable[..., None], *arguments: Any) -> None:
        if not self._over and (self._moves or arguments[0] != [self._start.seed]):
            self._refuse_reset(self._anyone)
        reset(*arguments)
        if self._start.key is not None:
            self._episodes.simulator.keys[0] = self._start.key
        self._show(self._start.sight)

    def _move(
        self, step: Callable[..., tuple[float, float, float]], action: Any
    ) -> tuple[float, float, float]:
        reward, requested, spent = step(action)  # checks the action, and cuts it down
        self._moves, self._choices = self._moves + 1, 0
        move = Move(self._episodes.simulator.actions[0].copy())
        if self._watched:
            self._note(self._anyone, move.action)
        sight = self._ask(move)
        self._over = sight is None
        self._show(sight)
        if not self._watched:
            reward = math.nan  # the layers take it, and `Peeks` cannot miss it
        elif self._reveal < Reveal.REWARDS:  # one in the usual range: that of state 0
            reward = float(self._numbers[self._rewards + move.action * self._states].sum())
        return reward, requested, spent

    def _show(self, sight: Sight | None) -> None:
        simulator = self._episodes.simulator
        if sight is not None:
            simulator.beliefs[0], simulator.observations[0], simulator.steps = sight
        if self._reveal < Reveal.STATES:
            simulator.states.fill(0)

    def _watch_output(self, undo: contextlib.ExitStack, layer: Env) -> None:
        name = type(layer).__name__

        def call(method: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
            output = self._call(name, method, *arguments, **named)
            ended = any(output[2:4])  # a reset has no such flags
            self._ended_by = (self._ended_by or name) if ended else ""
            self._note(name, output[0], ended)
            return output

        _intercept(undo, layer, "reset", call)
        _intercept(undo, layer, "step", call)

    def _watch_input(self, undo: contextlib.ExitStack, layer: Env, caller: str) -> None:
        def reset(method: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
            passed_on = arguments or named.get("seed") == self._start.seed  # the env's is named
            if not self._over and (self._moves or not passed_on):
                self._refuse_reset(caller)
            return method(*arguments, **named)

        def step(method: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
            self._note(caller, arguments[0] if arguments else named)
            return method(*arguments, **named)

        _intercept(undo, layer, "reset", reset)
        _intercept(undo, layer, "step", step)

    @staticmethod
    def _refuse_reset(name: str) -> NoReturn:
        raise PormabError(
            f"{name} starts another episode than the one that is scored; it must pass on the seed "
            "that reset is given, and not reset before the end"
        )

    @staticmethod
    def _call(name: str, method: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        try:
            return method(*arguments, **named)
        except (PormabError, MemoryError):
            raise
        except Exception as error:
            raise PormabError(f"{name} raised {one_line(error)}") from error

    def _note(self, maker: str, value: Any, ended: bool = False) -> None:
        if not self._over:
            self.trace.digests.append(hash((digest(value), ended)))
            self.trace.makers.append(maker)


def _intercept(
    undo: contextlib.ExitStack, thing: object, name: str, by: Callable[..., Any]
) -> None:
    """Until `undo` closes, calls of the method go to `by`, with the method as first argument."""
    method, attributes = getattr(thing, name), vars(thing)
    if name in attributes:
        undo.callback(attributes.__setitem__, name, method)
    else:
        undo.callback(attributes.pop, name)
    attributes[name] = functools.partial(by, method)


def digest(value: Any) -> int:
    """Equal for equal contents, within one process."""
    if isinstance(value, _NUMPY) and not value.dtype.hasobject:
        return hash(value.tobytes())
    if value is None:
        return 0
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, tuple | list):
        return hash(tuple(map(digest, value)))
    if hasattr(value, "tolist"):  # a tensor, or an array of objects
        return digest(value.tolist())
    try:
        return hash(repr(value) if isinstance(value, str | float | int) else pickle.dumps(value))
    except Exception:  # such as a file, which every copy shares
        return id(value)
