"""What the env and the vector env share: seeding, ending and pictures."""

from collections.abc import Sequence

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import PormabError, check_choice
from ..model.luck import NEXT_EPISODE, branches, episode_keys
from ..model.problem import Problem
from ..model.simulator import Simulator
from .arguments import warn_if_argument

RENDER_MODES = ["ansi", "rgb_array"]
_NOT_RUNNING = "no episode is running: call reset() first"

Frame = str | NDArray[np.uint8]


def _checked_mode(mode: str | None) -> str | None:
    return None if mode is None else check_choice("render_mode", mode, RENDER_MODES)


class Episodes:
    """A simulator with Gymnasium's seeding and ending, and a record for pictures."""

    def __init__(
        self, problem: Problem, count: int, on_overspend: str, render_mode: str | None
    ) -> None:
        self.simulator = Simulator(problem, count)
        self.cut = check_choice("on_overspend", on_overspend, ("cut", "raise")) == "cut"
        self.render_mode = _checked_mode(render_mode)
        self.horizon = problem.horizon
        self.started = False
        self._actions: list[NDArray[np.int16]] = []  # [step][episode, arm], kept only to render

    @property
    def problem(self) -> Problem:
        return self.simulator.problem

    @property
    def ended(self) -> bool:
        return self.simulator.steps == self.horizon

    def reset(self, seeds: Sequence[int | None] | None, rng: np.random.Generator) -> None:
        """An episode without a seed follows from the one before it, or at first from `rng`."""
        keys = self.simulator.keys
        if self.started:
            keys = branches(keys, NEXT_EPISODE)
        else:
            keys = rng.integers(2**64, size=len(keys), dtype=np.uint64)
        if seeds is not None and any(seed is not None for seed in seeds):
            seeded = {index: seed for index, seed in enumerate(seeds) if seed is not None}
            keys[list(seeded)] = episode_keys(seeded.values())
        self.simulator.reset(keys)
        self.started = True
        self._actions = []

    def step(self, actions: ArrayLike) -> None:
        if not self.started or self.simulator.steps == self.horizon:
            raise gym.error.ResetNeeded(_NOT_RUNNING)
        self.simulator.step(actions, self.cut)
        if self.render_mode is not None:
            self._record()

    def step_alone(self, action: ArrayLike) -> tuple[float, float, float]:
        """The reward, and the requested and executed costs."""
        if not self.started or self.simulator.steps == self.horizon:
            raise gym.error.ResetNeeded(_NOT_RUNNING)
        totals = self.simulator.step_alone(action, self.cut)
        if self.render_mode is not None:
            self._record()
        return totals

    def _record(self) -> None:
        self._actions.append(self.simulator.actions.astype(np.int16))

    def render(self, episode: int) -> Frame | None:
        if self.render_mode is None:
            return None
        if not self.started or len(self._actions) != self.simulator.steps:
            raise gym.error.ResetNeeded("there is nothing to render: call reset() first")
        from .rendering.story import replay

        key = self.simulator.keys[episode : episode + 1]
        story = replay(self.simulator.problem, key, [step[episode] for step in self._actions])
        if self.render_mode == "ansi":
            from .rendering.text import render_text

            return render_text(story)
        from .rendering.picture import render_picture  # loads matplotlib

        return render_picture(story)


class OnEpisodes:
    """An env's attributes that are really its episodes', so that none can be set in vain."""

    _episodes: Episodes

    def __setattr__(self, name: str, value: object) -> None:
        warn_if_argument(name)
        super().__setattr__(name, value)

    @property
    def problem(self) -> Problem:
        return self._episodes.problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        if getattr(problem, "fingerprint", None) != self.problem.fingerprint:
            raise PormabError(
                "an env's problem cannot be changed, since its spaces and wrappers are built on "
                "it; make a new env, as in gym.make('PORMAB-v0', problem=other)"
            )
        self._episodes.simulator.problem = problem  # only names differ

    @property
    def render_mode(self) -> str | None:
        return self._episodes.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._episodes.render_mode = _checked_mode(mode)
