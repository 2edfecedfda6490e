"""The state behind every env: a batch of episodes, with their seeding, ending and observations.

`PormabEnv`, `PormabVectorEnv` and `PormabVecEnv` each adapt an `Episodes` to one library's API.
Wrappers and learners in this project get at it through `episodes_of`.
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.arrays import Keys
from .._util.errors import PormabError, check_choice, warn_ignored
from ..model.problem import Problem
from ..model.random_streams import NEXT_EPISODE, episode_keys, substreams
from ..model.simulator import Simulator
from ..model.tables import ACTIONS, SIGNALS, STATES
from .arguments import warn_if_argument
from .arm_rewards import ArmRewards
from .instances import Instances
from .observer import Observer

RENDER_MODES = ["ansi", "rgb_array"]

# Some libraries need the `info` of a reset to have the same keys as that of a step.
RESET_INFO: dict[str, Any] = {"overspent": False, "requested_cost": 0.0, "cost": 0.0}


class Episodes:
    """Episodes of one problem that advance together, under Gymnasium's rules.

    The arguments are those of `PormabEnv`, and `count` is the number of episodes.

    Attributes:
        simulator: holds the hidden states, the beliefs and the last signals and actions.
        observer: makes the observations.
        arm_rewards: works out each arm's reward, if the env was asked to.
        instances: the scenario's instances, unless the env was given a problem.
        cut: whether an action that costs more than the budget is cut down, rather than refused.
        horizon: the length of an episode, which a vector env may set below the problem's.
        started: whether `reset` has been called.
        interrupted: whether a step was left unfinished, as by Ctrl-C. The arms may then have moved
            without the step being counted, so only `reset` can go on. Each env and wrapper sets
            this when its own part of a step is interrupted.
    """

    def __init__(
        self,
        problem: Problem,
        instances: Instances | None,
        *,
        count: int,
        observation: str,
        parameters: bool,
        arm_rewards: bool | str,
        on_overspend: str,
        render_mode: str | None,
    ) -> None:
        self.instances = instances
        self.simulator = Simulator(problem, count, lasting=True)
        self.cut = check_choice("on_overspend", on_overspend, ("cut", "raise")) == "cut"
        self.render_mode = _check_render_mode(render_mode)
        self.observer = Observer(self.simulator, observation, parameters)
        self.arm_rewards = ArmRewards.from_argument(self.simulator, arm_rewards)
        self.horizon = problem.horizon
        self.started = False
        self.interrupted = False
        # Rendering replays an episode from its first key and each step's key and actions.
        self._initial_keys = self.simulator.keys
        self._history: list[tuple[Keys, NDArray[np.int16]]] = []

    @property
    def problem(self) -> Problem:
        """The problem of the current episodes."""
        return self.simulator.problem

    @property
    def ended(self) -> bool:
        """Whether the episodes have reached the horizon."""
        return self.simulator.steps == self.horizon

    def reset(
        self,
        seeds: Sequence[int | None] | None,
        rng: np.random.Generator,
        instance_seed: int | None = None,
    ) -> None:
        """Start new episodes, on another instance if one is named or if instances are fresh.

        An episode without a seed follows from the one before it, or the first time from `rng`.
        """
        if self.started:
            keys = substreams(self.simulator.keys, NEXT_EPISODE)
        else:
            keys = self._random_keys(rng)
        if seeds is not None and any(seed is not None for seed in seeds):
            seeded = {episode: seed for episode, seed in enumerate(seeds) if seed is not None}
            keys[list(seeded)] = episode_keys(seeded.values())

        if self.instances is None:
            if instance_seed is not None:
                warn_ignored(
                    "reset(options={'instance_seed': ...})", "the env was given one problem"
                )
        elif instance_seed is not None:
            self._change_instance(self.instances.with_seed(instance_seed))
        elif self.instances.fresh:
            self._change_instance(self.instances.draw(keys[0]))

        self.simulator.reset(keys)
        self._initial_keys = keys
        self._history = []
        self.started = True
        self.interrupted = False

    def reseed(self, rng: np.random.Generator) -> None:
        """Draw the rest of the running episodes, and so all later ones, from `rng`."""
        if self.started:
            self.simulator.keys[:] = self._random_keys(rng)

    def step(self, actions: ArrayLike, beliefs_out: NDArray[np.float32] | None = None) -> None:
        """Take `actions[episode, arm]`, and write the new flat beliefs to `beliefs_out`, if any."""
        if self.interrupted or not self.started or self.simulator.steps == self.horizon:
            raise self.reset_needed()
        self.simulator.step(actions, self.cut, beliefs_out)
        if self.render_mode is not None:
            self._record_step()

    def step_alone(self, action: ArrayLike) -> tuple[float, float, float]:
        """Step a batch of one episode. Return the reward, and the requested and executed costs."""
        if self.interrupted or not self.started or self.simulator.steps == self.horizon:
            raise self.reset_needed()
        totals = self.simulator.step_alone(action, self.cut)
        if self.render_mode is not None:
            self._record_step()
        return totals

    def note_failed_step(self, error: BaseException) -> None:
        """Require a reset, unless the error was a refusal, which comes before any change."""
        if not isinstance(error, PormabError | gym.error.ResetNeeded):
            self.interrupted = True

    def reset_needed(self) -> gym.error.ResetNeeded:
        """Return the error for a step that must wait for a reset."""
        if self.interrupted:
            reason = "the episode was interrupted part of the way through a step"
        else:
            reason = "no episode is running"
        return gym.error.ResetNeeded(f"{reason}: call reset() first")

    def render(self, episode: int) -> str | NDArray[np.uint8] | None:
        """Render one of the episodes. The renderers' libraries are imported only here."""
        if self.render_mode is None:
            return None
        if self.interrupted or not self.started or len(self._history) != self.simulator.steps:
            raise gym.error.ResetNeeded("there is nothing to render: call reset() first")
        from .rendering.summary import summarise_episode

        history = [(keys[episode], actions[episode]) for keys, actions in self._history]
        summary = summarise_episode(self.problem, self._initial_keys[episode], history)
        if self.render_mode == "ansi":
            from .rendering.text import render_text

            return render_text(summary)
        from .rendering.picture import render_picture

        return render_picture(summary)

    def _random_keys(self, rng: np.random.Generator) -> Keys:
        return rng.integers(2**64, size=len(self.simulator.keys), dtype=np.uint64)

    def _change_instance(self, problem: Problem) -> None:
        for column in (STATES, ACTIONS, SIGNALS):
            sizes = problem.tables.by_arm(column)
            if not np.array_equal(sizes, self.problem.tables.by_arm(column)):
                raise PormabError(f"{problem.name} has arms of other sizes; make a new env for it")
        self.simulator.problem = problem

    def _record_step(self) -> None:
        self._history.append((self.simulator.keys.copy(), self.simulator.actions.astype(np.int16)))


class HasEpisodes:
    """The base of the envs, with the attributes that they keep in their `Episodes`.

    Assigning to an attribute of an env takes effect, or else warns or raises an error.
    """

    _episodes: Episodes

    def __setattr__(self, name: str, value: object) -> None:
        warn_if_argument(name)
        if name == "np_random":
            if not isinstance(value, np.random.Generator):
                raise PormabError(f"np_random is {value!r}; give np.random.default_rng(seed)")
            self._episodes.reseed(value)
        super().__setattr__(name, value)

    @property
    def problem(self) -> Problem:
        """The problem of the current episode. It can be replaced only by a renamed copy."""
        return self._episodes.problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        if getattr(problem, "fingerprint", None) != self.problem.fingerprint:
            raise PormabError(
                "an env's problem cannot be changed, since its spaces and wrappers are built on "
                "it; make a new env, as in gym.make('PORMAB-v0', problem=other)"
            )
        self._episodes.simulator.problem = problem

    @property
    def render_mode(self) -> str | None:
        """`"ansi"`, `"rgb_array"` or `None`. A change from `None` counts from the next reset."""
        return self._episodes.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._episodes.render_mode = _check_render_mode(mode)


def episodes_of(env: HasEpisodes) -> Episodes:
    """Return the episodes behind an env.

    This is the envs' interface to the rest of the project. It is not a public attribute, because
    it leads to the hidden states.
    """
    return env._episodes


def _check_render_mode(mode: str | None) -> str | None:
    return None if mode is None else check_choice("render_mode", mode, RENDER_MODES)
