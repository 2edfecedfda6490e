"""What the env and the vector env share: seeding, ending and pictures."""

from collections.abc import Sequence

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.arrays import Keys
from .._util.errors import PormabError, check_choice, ignored
from ..model.problem import Problem
from ..model.random_streams import NEXT_EPISODE, episode_keys, substreams
from ..model.simulator import Simulator
from ..model.stepping import Shown
from ..model.tables import ACTIONS, SIGNALS, STATES
from .arguments import Instances, warn_if_argument, warn_if_cut_short

RENDER_MODES = ["ansi", "rgb_array"]
_NOT_RUNNING = "no episode is running: call reset() first"
_INTERRUPTED = "the episode was interrupted part of the way through a step: call reset() first"

NOTHING_SPENT = {"overspent": False, "requested_cost": 0.0, "cost": 0.0}  # `info` before a step

Frame = str | NDArray[np.uint8]


def _checked_mode(mode: str | None) -> str | None:
    return None if mode is None else check_choice("render_mode", mode, RENDER_MODES)


class Episodes:
    """A simulator with Gymnasium's seeding and ending, and a record for pictures.

    Attributes:
        interrupted: whether a step was left unfinished, as by Ctrl-C. The arms may then have moved
            without the step being counted, so only `reset` can go on. Each env and wrapper sets
            this when its own part of a step is interrupted.
    """

    interrupted = False

    def __init__(
        self,
        problem: Problem,
        instances: Instances | None,
        count: int,
        on_overspend: str,
        render_mode: str | None,
    ) -> None:
        self.instances = instances
        self.simulator = Simulator(problem, count, lasting=True)
        self.cut = check_choice("on_overspend", on_overspend, ("cut", "raise")) == "cut"
        self.render_mode = _checked_mode(render_mode)
        self.horizon = problem.horizon
        self.started = False
        # Kept only to render: the keys at the start, and each step's keys and actions.
        self._first_keys, self._steps = self.simulator.keys, list[tuple[Keys, NDArray[np.int16]]]()

    @property
    def problem(self) -> Problem:
        return self.simulator.problem

    @property
    def ended(self) -> bool:
        return self.simulator.steps == self.horizon

    def reset(
        self,
        seeds: Sequence[int | None] | None,
        rng: np.random.Generator,
        instance: int | None = None,
    ) -> None:
        """An episode without a seed follows from the one before it, or at first from `rng`."""
        keys = self.simulator.keys
        if self.started:
            keys = substreams(keys, NEXT_EPISODE)
        else:
            keys = rng.integers(2**64, size=len(keys), dtype=np.uint64)
        if seeds is not None and any(seed is not None for seed in seeds):
            seeded = {index: seed for index, seed in enumerate(seeds) if seed is not None}
            keys[list(seeded)] = episode_keys(seeded.values())
        if instance is not None and self.instances is None:
            ignored("reset(options={'instance_seed': ...})", "the env was given one problem")
        elif self.instances and (instance is not None or self.instances.fresh):
            self._switch(
                self.instances.drawn(keys[0]) if instance is None else self.instances.of(instance)
            )
        self.simulator.reset(keys)
        self._first_keys, self._steps = keys, []
        self.started, self.interrupted = True, False

    def _switch(self, problem: Problem) -> None:
        for column in (STATES, ACTIONS, SIGNALS):
            if not np.array_equal(
                problem.tables.by_arm(column), self.problem.tables.by_arm(column)
            ):
                raise PormabError(f"{problem.name} has arms of other sizes; make a new env for it")
        self.simulator.problem = problem

    def reseed(self, rng: np.random.Generator) -> None:
        """The rest of a running episode, and those after it, follow from `rng`."""
        if self.started:
            self.simulator.keys[:] = rng.integers(
                2**64, size=len(self.simulator.keys), dtype=np.uint64
            )

    def note_failed_step(self, error: BaseException) -> None:
        """A refusal comes before any change. Any other error may have left the step half done."""
        if not isinstance(error, PormabError | gym.error.ResetNeeded):
            self.interrupted = True

    def reset_needed(self) -> gym.error.ResetNeeded:
        return gym.error.ResetNeeded(_INTERRUPTED if self.interrupted else _NOT_RUNNING)

    def step(self, actions: ArrayLike, shown: Shown | None = None) -> None:
        if self.interrupted or not self.started or self.simulator.steps == self.horizon:
            raise self.reset_needed()
        self.simulator.step(actions, self.cut, shown)
        if self.render_mode is not None:
            self._record()

    def step_alone(self, action: ArrayLike) -> tuple[float, float, float]:
        """The reward, and the requested and executed costs."""
        if self.interrupted or not self.started or self.simulator.steps == self.horizon:
            raise self.reset_needed()
        totals = self.simulator.step_alone(action, self.cut)
        if self.render_mode is not None:
            self._record()
        return totals

    def _record(self) -> None:
        self._steps.append((self.simulator.keys.copy(), self.simulator.actions.astype(np.int16)))

    def render(self, episode: int) -> Frame | None:
        if self.render_mode is None:
            return None
        if self.interrupted or not self.started or len(self._steps) != self.simulator.steps:
            raise gym.error.ResetNeeded("there is nothing to render: call reset() first")
        from .rendering.story import replay

        steps = [(keys[episode], actions[episode]) for keys, actions in self._steps]
        story = replay(self.problem, self._first_keys[episode], steps)
        if self.render_mode == "ansi":
            from .rendering.text import render_text

            return render_text(story)
        from .rendering.picture import render_picture

        return render_picture(story)


class OnEpisodes:
    """An env's attributes that are really its episodes', so that none can be set in vain."""

    _episodes: Episodes

    def __setattr__(self, name: str, value: object) -> None:
        warn_if_argument(name)
        if name == "spec" and value is not None:
            warn_if_cut_short(self.problem.horizon)
        elif name == "np_random":
            if not isinstance(value, np.random.Generator):
                raise PormabError(f"np_random is {value!r}; give np.random.default_rng(seed)")
            self._episodes.reseed(value)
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
