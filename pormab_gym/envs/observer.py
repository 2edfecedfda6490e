"""Making the observation that an env's `observation` argument names."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._util.errors import PormabError, check_choice, check_flag, warn_ignored
from ..model.problem import Problem
from ..model.simulator import Simulator
from .arm_view import ArmView
from .spaces import FlatBeliefs, signal_space

OBSERVATIONS = ("signals", "beliefs", "compact", "arm-signals", "arm-beliefs", "arm-compact")


class Observer:
    """Makes observations from a simulator, and follows it from one instance to the next.

    Attributes:
        name: one of `OBSERVATIONS`.
        parameters: whether a per-arm observation includes the arms' parameters.
        space: the observation space of one episode.
    """

    def __init__(self, simulator: Simulator, observation: str, parameters: bool = False) -> None:
        self._simulator = simulator
        self.name = check_choice("observation", observation, OBSERVATIONS)
        self.parameters = check_flag("parameters", parameters)
        if self.parameters and not self.name.startswith("arm-"):
            raise PormabError("parameters go in the per-arm view; give observation='arm-beliefs'")
        self.space = self._prepare_for(simulator.problem)
        encoder = self._flat_beliefs or self._arm_view
        if encoder and encoder.compact and not encoder.compact.has_known_part:
            warn_ignored("a compact observation", "no arm of this problem has a known part")

    @property
    def flat_beliefs(self) -> FlatBeliefs | None:
        """What flattens the beliefs, if the observation is `"beliefs"` or `"compact"`."""
        self._follow_instance()
        return self._flat_beliefs

    def batch(self) -> NDArray[Any]:
        """Return the observations `[episode, ...]`, in a new array."""
        simulator = self._simulator
        self._follow_instance()
        if self._arm_view:
            return self._arm_view(simulator.beliefs, simulator.observations, simulator.steps)
        if self._flat_beliefs:
            return self._flat_beliefs.batch(simulator.beliefs)
        return simulator.observations.copy()

    def single(self) -> NDArray[Any]:
        """Return `batch()[0]` for a simulator of one episode, with less overhead."""
        simulator = self._simulator
        if simulator.problem is not self._problem:
            self._follow_instance()
        if self._flat_beliefs:
            return self._flat_beliefs.single(simulator.beliefs)
        observation: NDArray[Any] = (
            self.batch()[0] if self._arm_view else simulator.observations[0].copy()
        )
        return observation

    def output_buffer(self) -> NDArray[np.float32] | None:
        """Return an empty array for the next observations, if the simulator's step can fill it.

        It can for beliefs without padding, which saves a second pass over them.
        """
        beliefs = self._simulator.beliefs
        if self.name != "beliefs" or self.space.shape != (beliefs[0].size,):
            return None
        return np.empty((len(beliefs), beliefs[0].size), np.float32)

    def _prepare_for(self, problem: Problem) -> gym.spaces.Space[Any]:
        """Build what encodes this problem's observations, and return their space."""
        self._problem = problem
        self._arm_view: ArmView | None = None
        self._flat_beliefs: FlatBeliefs | None = None
        if self.name == "signals":
            return signal_space(problem)
        if self.name.startswith("arm-"):
            self._arm_view = ArmView(problem, self.name.removeprefix("arm-"), self.parameters)
            return self._arm_view.space
        self._flat_beliefs = FlatBeliefs(problem, compact=self.name == "compact")
        return self._flat_beliefs.space

    def _follow_instance(self) -> None:
        problem = self._simulator.problem
        if problem is not self._problem and self._prepare_for(problem).shape != self.space.shape:
            raise PormabError(f"{problem.name}: its {self.name!r} observation has another size")
