"""What an env shows of its simulator, by its `observation` argument."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._util.errors import PormabError, check_choice, check_flag, ignored
from ..model.problem import Problem
from ..model.simulator import Simulator
from ..model.stepping import Shown
from .arm_view import ArmView
from .spaces import FlatBeliefs, signal_space

OBSERVATIONS = ("signals", "beliefs", "compact", "arm-signals", "arm-beliefs", "arm-compact")


class Observer:
    """It follows the simulator from one instance of a scenario to the next."""

    def __init__(self, simulator: Simulator, observation: str, parameters: bool = False) -> None:
        self._simulator = simulator
        self.name = check_choice("observation", observation, OBSERVATIONS)
        self.parameters = check_flag("parameters", parameters)
        if self.parameters and not self.name.startswith("arm-"):
            raise PormabError("parameters go in the per-arm view; give observation='arm-beliefs'")
        self.space = self._build(simulator.problem)
        compact = getattr(self._flat or self.arms, "compact", None)
        if compact and not compact.known:
            ignored("a compact observation", "no arm of this problem has a known part")

    def _build(self, problem: Problem) -> gym.spaces.Space[Any]:
        per_arm, _, given = self.name.rpartition("-")
        self._problem = problem
        self.arms = ArmView(problem, given, self.parameters) if per_arm else None
        flat = not per_arm and given != "signals"
        self._flat = FlatBeliefs(problem, given == "compact") if flat else None
        view = self._flat or self.arms
        return view.space if view else signal_space(problem)

    def _follow(self) -> None:
        problem = self._simulator.problem
        if problem is not self._problem and self._build(problem).shape != self.space.shape:
            raise PormabError(f"{problem.name}: its {self.name!r} observation has another size")

    @property
    def flat(self) -> FlatBeliefs | None:
        self._follow()
        return self._flat

    def room(self) -> Shown | None:
        """An array for the next observation, if the simulator's step can fill it as it goes."""
        beliefs = self._simulator.beliefs
        if self.name != "beliefs" or self.space.shape != (beliefs[0].size,):
            return None
        return np.empty((len(beliefs), beliefs[0].size), np.float32)

    def __call__(self) -> NDArray[Any]:
        """`[episode, ...]`, afresh."""
        simulator, flat = self._simulator, self.flat
        if self.arms:
            return self.arms(simulator.beliefs, simulator.observations, simulator.steps)
        return flat(simulator.beliefs) if flat else simulator.observations.copy()

    def alone(self) -> NDArray[Any]:
        """The same for a batch of one, without its axis, and quicker."""
        simulator = self._simulator
        if simulator.problem is not self._problem:
            self._follow()
        if self._flat:
            return self._flat.alone(simulator.beliefs)
        return self()[0] if self.arms else simulator.observations[0].copy()  # type: ignore[no-any-return]
