"""Both sides of the value of a bundle of arms, under given charges.

A solver knows nothing of prices, costs or budgets. It takes `charges[step, arm, action]`, with one
step for an infinite horizon, and answers with values and expected action counts.

`solve_graph` gives the upper side and `solve_policy` the lower. Both are valid on any graph, so the
other methods, which improve the graph, only narrow the gap.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..graph.alpha_vectors import AlphaVectors
from ..graph.belief_graph import Graph
from ..graph.growth import discount_neighbours, grown
from ..graph.smoothing import Smoothing
from ..horizon import Horizon
from ..settings import SETTINGS
from .refinement import (
    CALL_OVERHEAD,
    NO_ERRORS,
    GraphSolution,
    SampledStep,
    distance_errors,
    interpolation_heights,
    measure_errors,
    more_points,
    with_better_mixtures,
)


class PolicyValue(NamedTuple):
    """What a real policy can expect from the start, discounted."""

    value: float  # net of the charges
    weighted_count: float  # of its actions, by the solver's `count_weights`; 0 without any


class Candidates(NamedTuple):
    """Targets that could become nodes, and about how much each would narrow the gap."""

    targets: Ints
    scores: Floats


class Solver(ABC):
    """A bundle's belief graph and alpha vectors, with what is known of their errors.

    Attributes:
        count_weights: `[arm, action]`, if the policies are to report a weighted action count. At
            an infinite horizon it must be set before the first policy is made.
        points: the nodes at which backups are made, in the order in which they were chosen.
        max_points: how many of those there may be.
        errors: where the last gap between the two sides came from.
        work: all the operations so far.
        graph_work: the operations of the last `solve_graph`.
        policy_work: the operations of the last `solve_policy`.
    """

    def __init__(self, graph: Graph, horizon: Horizon) -> None:
        self.graph, self.horizon = graph, horizon
        self.count_weights: Floats | None = None
        self.points = graph.centres
        self.max_points = len(graph.centres) + SETTINGS.first_points_an_arm * graph.bundle.n_arms
        self.errors = NO_ERRORS
        self.work = self.graph_work = self.policy_work = 0.0

    @property
    def n_arms(self) -> float:
        """The number of the problem's arms for which the bundle stands, weighted by their size."""
        return float(self.graph.bundle.root_weights.sum())

    @abstractmethod
    def solve_graph(
        self, charges: Floats, accuracy: float, smoothing: Smoothing, max_work: float
    ) -> GraphSolution:
        """Solve the graph's MDP. Its value is at least the arms'. `accuracy` is for one arm."""

    @abstractmethod
    def solve_policy(
        self, charges: Floats, accuracy: float, guide: GraphSolution | None, max_work: float
    ) -> PolicyValue:
        """Make a real policy by point-based backups. Its value is at most the arms'.

        With the graph's solution under these charges as a `guide`, it first adds points where that
        solution goes, and afterwards measures the `errors`.
        """

    def _value_at_roots(self, alphas: AlphaVectors) -> PolicyValue:
        bundle = self.graph.bundle
        best = alphas.best(bundle.blocks, self.graph.beliefs, self.graph.roots)
        value = float((bundle.root_weights * best.values).sum())
        if self.count_weights is None:
            return PolicyValue(value, 0.0)
        counts = alphas.weighted_counts[best.vectors] * bundle.blocks.to_dense(bundle.roots)
        return PolicyValue(value, float((bundle.root_weights * counts.sum(axis=1)).sum()))

    def _add_points(self, guide: GraphSolution) -> None:
        self.points = more_points(self.points, self.max_points, guide.occupancy, self.errors)

    def _measure_errors(self, guide: GraphSolution, samples: list[SampledStep]) -> None:
        self.errors, work = measure_errors(
            self.graph, guide.occupancy, samples, self.horizon.discount
        )
        self.work += work
        self._heights = interpolation_heights(self.graph, guide)

    def use_distances_as_errors(self, solution: GraphSolution) -> None:
        distances = distance_errors(self.graph, solution.occupancy)
        self.errors = self.errors._replace(interpolation=distances)

    def improve_mixtures(self, solution: GraphSolution, max_work: float) -> None:
        """The solution must be that of the graph with its present nodes."""
        self.graph, work = with_better_mixtures(self.graph, solution, max_work)
        self.work += work

    def candidates(self) -> Candidates:
        targets = np.flatnonzero(self.errors.interpolation)
        self.work += CALL_OVERHEAD + 150 * len(targets)
        scores = discount_neighbours(self.graph, targets, self.errors.interpolation[targets])
        return Candidates(targets, scores)

    def grow(self, candidates: Candidates, min_score: float, max_nodes: int) -> None:
        """Make nodes of the candidates that reach `min_score`, and of what follows them."""
        chosen = candidates.scores >= min_score
        if max_nodes > 0 and chosen.any():
            targets, scores = candidates.targets[chosen], candidates.scores[chosen]
            self.graph, work = grown(
                self.graph,
                self._heights,
                targets,
                scores,
                self.horizon.discount,
                min_score,
                max_nodes,
            )
            self.work += work
