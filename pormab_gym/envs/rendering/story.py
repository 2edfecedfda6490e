"""An episode so far, summed up for rendering. It holds beliefs, never hidden states."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats
from ..._util.text import printable
from ...model.problem import Problem
from ...model.simulator import Simulator
from ...model.tables import COSTS
from .facets import Facet, facets

MOST_ROWS = 25


@dataclass(frozen=True)
class Story:
    """Each row is one arm, or the mean of neighbouring arms where there are many."""

    problem: Problem
    labels: list[str]  # [row]
    state_names: list[str]  # without their kinds or known parts, as in the next two
    beliefs: Floats  # [row, state], now
    levels: Floats  # [row, step + 1]: the expected state, from 0 (first) to 1 (last)
    costs: Floats  # [row, step]
    spend: Floats  # [step]
    kind_names: list[str]  # one, if no arm has hidden kinds
    kinds: Floats  # [arm, kind], now: a mean over arms would hide what has been learned
    sureness: Floats  # [row, step + 1]: the chance of an arm's likeliest kind

    @property
    def title(self) -> str:
        name = printable(self.problem.name or "PORMAB")[:60]
        return f"{name}: step {len(self.spend)} of {self.problem.horizon}"


def replay(
    problem: Problem, key: np.uint64, steps: Sequence[tuple[np.uint64, NDArray[Any]]]
) -> Story:
    """Run the episode again from its keys and actions, so that stepping records nothing else."""
    rows = min(problem.n_arms, MOST_ROWS)
    cuts = np.arange(rows + 1) * problem.n_arms // rows
    simulator = Simulator(problem, 1)
    simulator.reset(np.array([key]))
    beliefs = simulator.beliefs[0]
    rest, kind = facets(problem)
    heights = rest.of / np.maximum(rest.of.max(axis=1, keepdims=True), 1)

    def chances(facet: Facet) -> Floats:
        """`[arm, name]`"""
        cells = facet.of + len(facet.names) * np.arange(problem.n_arms)[:, None]
        sums = np.bincount(cells.ravel(), beliefs.ravel(), problem.n_arms * len(facet.names))
        return sums.reshape(problem.n_arms, -1).astype(np.float64)

    def by_row(values: Floats) -> Floats:
        means: Floats = (np.add.reduceat(values, cuts[:-1]).T / np.diff(cuts)).T
        return means

    def level() -> Floats:
        sure = chances(kind).max(axis=1) if len(kind.names) > 1 else np.ones(problem.n_arms)
        return by_row(np.column_stack([np.einsum("ns,ns->n", beliefs, heights), sure]))

    levels, costs = [level()], np.zeros((rows, len(steps)))
    for step, (key, action) in enumerate(steps):
        simulator.keys[0] = key
        simulator.step([action], cut=False)
        levels.append(level())
        costs[:, step] = by_row(problem.tables.numbers[problem.tables.by_arm(COSTS) + action])
    labels = [
        f"{first}-{last - 1}"
        if last - first > 1
        else f"{first} {printable(problem.arms[first].name or '')[:16]}".strip()
        for first, last in itertools.pairwise(cuts)
    ]
    expected, sureness = np.array(levels).T
    states = rest.names, by_row(chances(rest)), expected
    kinds = kind.names, chances(kind), sureness
    return Story(problem, labels, *states, costs, np.diff(cuts) @ costs, *kinds)
