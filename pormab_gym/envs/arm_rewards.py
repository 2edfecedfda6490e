"""Each arm's part of a step's reward, which a learner can use to give credit arm by arm."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util.arrays import Floats, Ints
from .._util.errors import PormabError
from ..model.problem import final_rewards, tables_with_final_rewards
from ..model.simulator import Simulator
from ..model.tables import REWARDS, STATES, Tables


class ArmRewards:
    """Works out the arms' rewards, of which the simulator keeps only the sum.

    A reward depends on the state before the step, which the step overwrites. So call `before_step`
    first, then take the step, and then call `after_step`.

    Args:
        simulator: the simulator whose steps are followed.
        expected: give each reward's mean under the arm's belief. That has less noise than the
            reward itself, and reveals nothing about the hidden state.
    """

    def __init__(self, simulator: Simulator, expected: bool = False) -> None:
        self._simulator = simulator
        self._expected = expected

    @classmethod
    def from_argument(cls, simulator: Simulator, argument: object) -> "ArmRewards | None":
        """Interpret an env's `arm_rewards` argument. Return `None` if it is false."""
        valid_type = isinstance(argument, bool | np.bool_ | str)
        if not valid_type or argument not in (False, True, "expected"):
            raise PormabError(f"arm_rewards must be true, false or 'expected', not {argument!r}")
        return cls(simulator, argument == "expected") if argument else None

    def before_step(self) -> None:
        """Copy the beliefs `[episode, arm, state]`, or the hidden states `[episode, arm]`."""
        simulator = self._simulator
        current = simulator.beliefs if self._expected else simulator.states
        self._previous: NDArray[Any] = current.copy()

    def after_step(self) -> Floats:
        """Return the rewards `[episode, arm]`. The last step's include the final rewards."""
        if self._expected:
            return self._expected_rewards(self._previous)
        return self._sampled_rewards(self._previous)

    def _sampled_rewards(self, states: Ints) -> Floats:
        simulator = self._simulator
        problem = simulator.problem
        rewards: Floats = problem.tables.numbers[self._row_starts(problem.tables) + states]
        if simulator.steps == problem.horizon:
            rewards += final_rewards(problem, simulator.states)
        return rewards

    def _expected_rewards(self, beliefs: Floats) -> Floats:
        tables = tables_with_final_rewards(self._simulator.problem, self._simulator.steps - 1)
        # A small arm's row runs on into other numbers, but its padded belief is 0 there.
        positions = self._row_starts(tables)[..., None] + np.arange(beliefs.shape[2])
        rewards = np.where(beliefs > 0, tables.numbers.take(positions, mode="clip"), 0)
        means: Floats = np.einsum("ens,ens->en", rewards, beliefs)
        return means

    def _row_starts(self, tables: Tables) -> Ints:
        """Where the rewards of each executed action `[episode, arm]` start in `tables.numbers`."""
        return tables.by_arm(REWARDS) + self._simulator.actions * tables.by_arm(STATES)
