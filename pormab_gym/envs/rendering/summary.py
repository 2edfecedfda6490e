"""What the renderers show of an episode so far. It holds beliefs, and never hidden states."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats, Ints
from ..._util.text import printable
from ...model.problem import Problem
from ...model.simulator import Simulator
from ...model.tables import COSTS
from .labels import Labelling, label_states

# With more arms than this, neighbouring arms share a row, so that the text fits one screen.
_MAX_ROWS = 25


@dataclass(frozen=True)
class EpisodeSummary:
    """An episode by rows. A row is one arm, or the mean of neighbouring arms if there are many.

    A "state" here is a state's condition, without its kind or known part (see `labels`).

    Attributes:
        problem: the problem that is being played.
        row_names: `[row]`.
        state_names: `[state]`.
        beliefs: `[row, state]`, the current beliefs.
        expected_states: `[row, step + 1]`, on a scale from 0 for the first state to 1 for the last.
        costs: `[row, step]`, the costs of the executed actions.
        spend: `[step]`, the total cost over all arms.
        kind_names: `[kind]`. There is a single name if no arm has hidden kinds.
        kind_beliefs: `[arm, kind]`, the current beliefs about the kinds. They are not by row,
            because a mean over arms would hide what has been learned.
        kind_confidence: `[row, step + 1]`, the probability of an arm's likeliest kind.
    """

    problem: Problem
    row_names: list[str]
    state_names: list[str]
    beliefs: Floats
    expected_states: Floats
    costs: Floats
    spend: Floats
    kind_names: list[str]
    kind_beliefs: Floats
    kind_confidence: Floats

    @property
    def n_steps(self) -> int:
        """The number of steps taken so far."""
        return len(self.spend)

    @property
    def has_kinds(self) -> bool:
        """Whether any arm has hidden kinds."""
        return len(self.kind_names) > 1

    @property
    def title(self) -> str:
        """The problem's name and the current step."""
        name = printable(self.problem.name or "PORMAB")[:60]
        return f"{name}: step {self.n_steps} of {self.problem.horizon}"


def summarise_episode(
    problem: Problem, initial_key: np.uint64, history: Sequence[tuple[np.uint64, NDArray[Any]]]
) -> EpisodeSummary:
    """Replay an episode from each step's key and actions, which are all that an env records."""
    n_rows = min(problem.n_arms, _MAX_ROWS)
    row_bounds = np.arange(n_rows + 1) * problem.n_arms // n_rows
    row_sizes = np.diff(row_bounds)
    conditions, kinds = label_states(problem)
    last_condition = np.maximum(conditions.label_of.max(axis=1, keepdims=True), 1)
    scaled_conditions = conditions.label_of / last_condition  # [arm, state]

    def mean_by_row(by_arm: Floats) -> Floats:
        means: Floats = (np.add.reduceat(by_arm, row_bounds[:-1]).T / row_sizes).T
        return means

    simulator = Simulator(problem, 1)
    simulator.reset(np.array([initial_key]))
    beliefs = simulator.beliefs[0]  # [arm, state], which each step updates in place
    expected_states = np.zeros((n_rows, len(history) + 1))
    kind_confidence = np.ones((n_rows, len(history) + 1))
    costs = np.zeros((n_rows, len(history)))

    def record_beliefs(step: int) -> None:
        expected_states[:, step] = mean_by_row(np.einsum("ns,ns->n", beliefs, scaled_conditions))
        if len(kinds.names) > 1:
            kind_confidence[:, step] = mean_by_row(_marginals(beliefs, kinds).max(axis=1))

    record_beliefs(0)
    for step, (key, actions) in enumerate(history):
        simulator.keys[0] = key
        simulator.step([actions], cut=False)
        record_beliefs(step + 1)
        costs[:, step] = mean_by_row(problem.tables.numbers[problem.tables.by_arm(COSTS) + actions])
    return EpisodeSummary(
        problem=problem,
        row_names=_row_names(problem, row_bounds),
        state_names=conditions.names,
        beliefs=mean_by_row(_marginals(beliefs, conditions)),
        expected_states=expected_states,
        costs=costs,
        spend=row_sizes @ costs,
        kind_names=kinds.names,
        kind_beliefs=_marginals(beliefs, kinds),
        kind_confidence=kind_confidence,
    )


def _marginals(beliefs: Floats, labelling: Labelling) -> Floats:
    """Sum `beliefs[arm, state]` over the states of each label, and return `[arm, label]`."""
    n_arms, n_labels = len(beliefs), len(labelling.names)
    bins = labelling.label_of + n_labels * np.arange(n_arms)[:, None]
    sums = np.bincount(bins.ravel(), beliefs.ravel(), n_arms * n_labels)
    return sums.reshape(n_arms, n_labels).astype(np.float64)


def _row_names(problem: Problem, row_bounds: Ints) -> list[str]:
    names = []
    for start, stop in itertools.pairwise(row_bounds):
        if stop - start > 1:
            names.append(f"{start}-{stop - 1}")
        else:
            names.append(f"{start} {printable(problem.arms[start].name or '')[:16]}".strip())
    return names
