"""Each arm's part of the reward, for training."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util.arrays import Floats
from .._util.errors import PormabError
from ..model.problem import final_rewards, tables_with_ending
from ..model.simulator import Simulator
from ..model.tables import REWARDS, STATES


class ArmRewards:
    """Call `note` before a step, and the object after it: `[episode, arm]`.

    If `expected`, they are the means under the beliefs, which have less noise and reveal nothing.
    """

    def __init__(self, simulator: Simulator, expected: bool = False) -> None:
        self._simulator, self._expected = simulator, expected

    @classmethod
    def asked(cls, simulator: Simulator, wish: object) -> "ArmRewards | None":
        if not isinstance(wish, bool | np.bool_ | str) or wish not in (False, True, "expected"):
            raise PormabError(f"arm_rewards must be true, false or 'expected', not {wish!r}")
        return cls(simulator, wish == "expected") if wish else None

    def note(self) -> None:
        simulator = self._simulator
        self._before: NDArray[Any] = (
            simulator.beliefs if self._expected else simulator.states
        ).copy()

    def __call__(self) -> Floats:
        simulator, problem = self._simulator, self._simulator.problem
        tables = (
            tables_with_ending(problem, simulator.steps - 1) if self._expected else problem.tables
        )
        firsts = tables.by_arm(REWARDS) + simulator.actions * tables.by_arm(STATES)
        if self._expected:  # past a small arm's states, its belief is 0
            rows = tables.numbers.take(
                firsts[..., None] + np.arange(self._before.shape[2]), mode="clip"
            )
            means: Floats = np.einsum(
                "ens,ens->en", np.where(self._before > 0, rows, 0), self._before
            )
            return means
        earned: Floats = tables.numbers[firsts + self._before]
        if simulator.steps == problem.horizon:
            earned += final_rewards(problem, simulator.states)
        return earned
