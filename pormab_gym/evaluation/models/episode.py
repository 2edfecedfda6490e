"""One episode of a plain loop over a copy of the model's env.

The copy is reset with the episode's seed and runs its own simulator. Random numbers depend only on
the seed, so after each step it shows what the next `View` will show. If the view differs, as when
another agent overrules the model, the episode is replayed with that view in place of the outcome.
"""

import copy
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, describe_error
from ...envs.observations import Env, episodes_under, layers_of
from ...model.simulator import Simulator
from ...model.tables import REWARDS, STATES
from .copying import Snapshot

# An env that has not moved after this many of the model's choices for each arm is taken to hang.
_MAX_CHOICES_PER_ARM = 1000
# Replays start from a checkpoint. One is saved every so many moves, since saving is slow.
_CHECKPOINT_INTERVAL = 10


class Outcome(NamedTuple):
    """One episode's part of a `View`."""

    beliefs: Floats  # [arm, state]
    observation: Ints  # [2 * arm]: the signals, then the executed actions
    step: int

    def digest(self) -> int:
        return hash((self.beliefs.tobytes(), self.observation.tobytes(), self.step))


class Move(NamedTuple):
    """One step of the problem."""

    action: Ints  # [arm], as executed
    outcome_digest: int


@dataclass
class Record:
    """All that is needed to play an episode again."""

    seed: int
    tie_key: int | None  # If set, it breaks ties and cuts overspending in place of the seed.
    outcomes: dict[int, Outcome]  # These replace the simulator's, by the count of moves made.
    choices: list[Any] = field(default_factory=list)  # These are the outputs of the model.


class EnvCopy:
    """A copy of the env, with hooks that record its moves and impose the outcomes of a `Record`.

    Attributes:
        observation: what the model sees next.
        moves: how many steps of the problem have been taken.
        pending: the moves whose outcomes no view has confirmed yet, by their numbers.
        trace: if `traced`, a digest of each observation and action that has passed between layers,
            with the name of the layer that produced it.
        blank_rewards, blank_states: whether the wrappers get placeholders for these.
    """

    blank_rewards = blank_states = False

    def __init__(self, env: Env, masked: bool, traced: bool) -> None:
        self.env = env
        self._masked = masked
        self._traced = traced
        episodes = episodes_under(env, self)
        self._simulator = episodes.simulator
        self._may_cut = episodes.cut
        vars(episodes)["reset"] = partial(self._reset_simulator, episodes.reset)
        vars(episodes)["step_alone"] = partial(self._step_simulator, episodes.step_alone)
        if traced:
            caller = "the model"
            for layer in layers_of(env):
                name = type(layer).__name__
                vars(layer)["reset"] = partial(self._reset_layer, caller, name, layer.reset)
                vars(layer)["step"] = partial(self._step_layer, caller, name, layer.step)
                caller = name

    def reset(self, record: Record) -> None:
        self.record = record
        self.moves = self.choices_made = self._choices_since_move = 0
        self.ended = False
        self._ended_by = ""
        self.pending: dict[int, Move] = {}
        self.trace: list[tuple[str, int]] = []
        self.observation, _ = self.env.reset(seed=record.seed)

    def action_masks(self) -> Any:
        if not self._masked:
            return None
        method = self.env.get_wrapper_attr("action_masks")
        name = type(getattr(method, "__self__", self.env)).__name__
        masks = _call(name, method)
        self._note(name, masks)
        return masks

    def step(self, choice: Any) -> None:
        self.choices_made += 1
        self._choices_since_move += 1
        self.observation, *_ = self.env.step(choice)
        if self._choices_since_move > _MAX_CHOICES_PER_ARM * self._simulator.problem.n_arms:
            raise PormabError(
                f"the env has not moved after {self._choices_since_move - 1:,} steps of {self.env}"
            )

    def replay_choices(self) -> None:
        """Make those of the recorded choices that this copy has not made yet."""
        while self.choices_made < len(self.record.choices) and not self.ended:
            self.action_masks()
            self.step(copy.deepcopy(self.record.choices[self.choices_made]))

    def snapshot(self, shared: dict[int, Any]) -> "Snapshot[EnvCopy]":
        return Snapshot(self, shared | {id(self.record): self.record})

    def _reset_simulator(self, reset: Callable[..., None], *arguments: Any) -> None:
        reset(*arguments)
        self._seed_key = self._simulator.keys[0]
        if self.record.tie_key is not None:
            self._simulator.keys[0] = self.record.tie_key
            self._cutter = Simulator(self._simulator.problem, 1)
            self._cutter.reset(self._simulator.keys)
        self._impose_outcome()

    def _step_simulator(self, step: Callable[..., Any], action: Any) -> tuple[float, float, float]:
        simulator = self._simulator
        if self.record.tie_key is None:
            reward, requested_cost, cost = step(action)
        else:
            # The tie key decides how an action is cut down, and the seed decides how the arms move.
            self._cutter.steps = simulator.steps
            _, requested_cost, _ = self._cutter.step_alone(action, self._may_cut)
            simulator.keys[0] = self._seed_key
            reward, _, cost = step(self._cutter.actions[0])
            simulator.keys[0] = self.record.tie_key
        executed = simulator.actions[0].copy()
        outcome = Outcome(simulator.beliefs[0], simulator.observations[0], simulator.steps)
        self.pending[self.moves] = Move(executed, outcome.digest())
        self.moves += 1
        self._choices_since_move = 0
        self.ended = simulator.steps == simulator.problem.horizon
        self._impose_outcome()
        if self.blank_rewards:
            # The placeholder is the reward in state 0, so it lies in the usual range.
            tables = simulator.problem.tables
            offsets = tables.by_arm(REWARDS) + executed * tables.by_arm(STATES)
            reward = float(tables.numbers[offsets].sum())
        return reward, requested_cost, cost

    def _impose_outcome(self) -> None:
        simulator = self._simulator
        if outcome := self.record.outcomes.get(self.moves):
            simulator.beliefs[0], simulator.observations[0], simulator.steps = outcome
        if self.blank_states:
            simulator.states.fill(0)

    def _reset_layer(self, caller: str, name: str, reset: Any, /, *args: Any, **kwargs: Any) -> Any:
        seed = args[0] if args else kwargs.get("seed")
        if not self.ended and (self.moves or seed != self.record.seed):
            raise PormabError(
                f"{caller} starts another episode than the one that is scored; it must pass on the "
                "seed that reset is given, and not reset before the end"
            )
        output = _call(name, reset, *args, **kwargs)
        self._note(name, output[0])
        return output

    def _step_layer(self, caller: str, name: str, step: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._note(caller, args[0] if args else kwargs)
        observation, reward, terminated, truncated, info = _call(name, step, *args, **kwargs)
        if not (terminated or truncated):
            self._ended_by = ""  # An outer layer may overrule an inner layer's ending.
        elif not self.ended:
            self._ended_by = self._ended_by or name
            if caller == "the model":
                raise PormabError(
                    f"{self._ended_by} ends the episode after {self.moves} of the problem's "
                    f"{self._simulator.problem.horizon} steps, and the bound is for all of them; "
                    "leave it out, or make the env with that horizon"
                )
        self._note(name, observation)
        return observation, reward, terminated, truncated, info

    def _note(self, producer: str, value: Any) -> None:
        if self._traced and not self.ended:
            self.trace.append((producer, _digest(value)))


class Episode:
    """An episode in play, which keeps its copy of the env in agreement with the agent's views."""

    def __init__(self, start: Snapshot[EnvCopy], record: Record, shared: dict[int, Any]) -> None:
        self.record = record
        self.env = start.copy()
        self.env.reset(record)
        self._start = self._checkpoint = start
        self._shared = shared

    def confirm(self, move: int, outcome: Outcome, keep: bool) -> None:
        """Take in the outcome of `move`, and with `keep` record it even if the copy foresaw it."""
        is_foreseen = outcome.digest() == self.env.pending.pop(move).outcome_digest
        if keep or not is_foreseen:
            self.record.outcomes[move + 1] = outcome
        if is_foreseen:
            return
        self.env = self._checkpoint.copy()
        if self._checkpoint is self._start:
            self.env.reset(self.record)
        self.env.replay_choices()
        self.env.pending = {key: value for key, value in self.env.pending.items() if key > move}
        if not self.env.pending and move % _CHECKPOINT_INTERVAL == 0:
            self._checkpoint = self.env.snapshot(self._shared)


def _call(name: str, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a method of the layer `name`, and blame that layer for any fault."""
    try:
        return method(*args, **kwargs)
    except (PormabError, MemoryError):
        raise
    except Exception as error:
        raise PormabError(f"{name} raised {describe_error(error)}") from error


def _digest(value: Any) -> int:
    """Return a hash that is equal for equal contents, within one process."""
    if isinstance(value, (np.ndarray, np.generic)) and not value.dtype.hasobject:
        return hash(value.tobytes())
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, (tuple, list)):
        return hash(tuple(map(_digest, value)))
    if hasattr(value, "tolist"):  # It is a tensor, or an array of objects.
        return _digest(value.tolist())
    try:
        return hash(pickle.dumps(value))
    except Exception:
        return id(value)
