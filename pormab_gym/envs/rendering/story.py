"""An episode so far, summed up for rendering. It holds beliefs, never hidden states."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Keys
from ...model.problem import Problem
from ...model.simulator import Simulator
from ...model.tables import COSTS, STATES
from ...text import printable

MOST_ROWS = 25


@dataclass(frozen=True)
class Story:
    """Each row is one arm, or the mean of neighbouring arms where there are many."""

    problem: Problem
    labels: list[str]  # [row]
    beliefs: Floats  # [row, state], now
    levels: Floats  # [row, step + 1]: the expected state, from 0 (first) to 1 (last)
    costs: Floats  # [row, step]
    spend: Floats  # [step]

    @property
    def title(self) -> str:
        name = printable(self.problem.name or "PORMAB")[:60]
        return f"{name}: step {len(self.spend)} of {self.problem.horizon}"

    @property
    def state_names(self) -> list[str]:
        """The arms' names for their states if they agree, otherwise numbers."""
        names = {arm.state_names for arm in self.problem.arm_types}
        shared = names.pop() if len(names) == 1 else None
        numbers = [f"state {state}" for state in range(self.beliefs.shape[1])]
        return [printable(name)[:24] for name in shared or numbers]


def replay(problem: Problem, key: Keys, actions: Sequence[NDArray[Any]]) -> Story:
    """Run the episode again from its key and actions, so that stepping records nothing else."""
    rows = min(problem.n_arms, MOST_ROWS)
    cuts = np.arange(rows + 1) * problem.n_arms // rows
    simulator = Simulator(problem, 1)
    simulator.reset(key)
    beliefs = simulator.beliefs[0]
    top = np.maximum(problem.tables.by_arm(STATES) - 1, 1)

    def by_row(values: Floats) -> Floats:
        means: Floats = (np.add.reduceat(values, cuts[:-1]).T / np.diff(cuts)).T
        return means

    def level() -> Floats:
        return by_row(beliefs @ np.arange(beliefs.shape[1]) / top)

    levels, costs = [level()], np.zeros((rows, len(actions)))
    for step, action in enumerate(actions):
        simulator.step([action], cut=False)
        levels.append(level())
        costs[:, step] = by_row(problem.tables.numbers[problem.tables.by_arm(COSTS) + action])
    labels = [
        f"{first}-{last - 1}"
        if last - first > 1
        else f"{first} {printable(problem.arms[first].name or '')[:16]}".strip()
        for first, last in itertools.pairwise(cuts)
    ]
    return Story(problem, labels, by_row(beliefs), np.array(levels).T, costs, np.diff(cuts) @ costs)
