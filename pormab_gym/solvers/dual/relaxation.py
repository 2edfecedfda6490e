"""A problem whose budget is replaced by prices, so that its arms can be solved independently.

This is where prices become the arm solvers' charges, and their action counts become spending.
"""

import copy
from typing import Self

import numpy as np

from ..._util.arrays import Floats
from ..._util.progress import report_progress
from ...model.budget import capped, first_steps
from ...model.problem import Problem, budget_of
from ..graph.belief_graph import Graph, new_graph
from ..graph.envelope import search_work
from ..graph.groups import STATES_REVEALED, grouped
from ..graph.smoothing import NO_SMOOTHING, Smoothing
from ..horizon import Horizon, passive_value
from ..pomdp.infinite import solver_for
from ..pomdp.refinement import GraphSolution
from ..pomdp.search import Search
from ..prices import PricedValue, charges_at, check_price_range, costs_by_arm, spend_of
from ..settings import SETTINGS
from ..work_limit import WorkLimit
from .certificate import Certificate, Margin, Tolerance


class Relaxation:
    """A solver for each bundle of arms, and what they have proven so far.

    It keeps no reference to the problem, so that it can be cached on it. A cached one must be
    forked before it is changed.

    Attributes:
        proof: the two sides of the bound.
        costs: `[bundle][arm, action]`.
        max_spend: the most that the arms can spend in one step.
        small_graphs: the last graphs that were small enough for planners.
        planning_points: `[bundle]`, how many nodes planners should have beside the corners.
        node_limit: how many more nodes the graphs may get.
        work_spent: the operations that a cached relaxation has taken.
    """

    def __init__(self, problem: Problem, infinite: bool, max_points: float = np.inf) -> None:
        self.horizon = horizon = Horizon.of(problem, infinite)
        self._passive = passive_value(problem, infinite)
        for arm in problem.arm_types:
            check_price_range(arm)
        max_costs = [arm.costs.max() for arm in problem.arm_types]
        self.max_spend = float(np.bincount(problem.type_of) @ max_costs)
        self.groups, arms, bundles = grouped(problem, horizon.steps)
        self.costs = [costs_by_arm(bundle.tables) for bundle in bundles]
        self.small_graphs = list(map(new_graph, bundles))
        # Only an infinite horizon uses the arm, and each bundle then has exactly one.
        self.solvers = [
            solver_for(graph, horizon, arms[index]) for index, graph in enumerate(self.small_graphs)
        ]
        self.planning_points = _planning_points(self.small_graphs, horizon)
        self.work_spent = 0.0
        self.restart(problem, max_points)

    def restart(self, problem: Problem, max_points: float) -> None:
        """Start on the budget of a problem that has the same arms. The graphs are kept."""
        horizon, groups = self.horizon, self.groups
        budget = capped(first_steps(budget_of(problem), horizon.steps), self.max_spend)
        rounding = Margin.of(problem, budget, horizon)
        margin = Margin(
            rounding.constant + groups.reward_error * horizon.length,
            rounding.per_price + groups.cost_error * horizon.length,
        )
        self.proof = Certificate(horizon, budget, self._passive, margin, problem.n_arms)
        self.node_limit = max_points * len(problem.arm_types)

    def fork(self) -> Self:
        """Return a copy that can be refined separately. The horizon must be finite."""
        twin = copy.copy(self)
        twin.proof = copy.copy(self.proof)
        twin.solvers = list(map(copy.copy, self.solvers))  # They change no array in place.
        return twin

    @property
    def notes(self) -> tuple[str, ...]:
        return (STATES_REVEALED,) if self.groups.states_revealed else ()

    def search(self, limit: WorkLimit) -> Search:
        return Search(self.solvers, limit, self.node_limit)

    def charges(self, prices: Floats) -> list[Floats]:
        """Return `[bundle][step, arm, action]` for `prices[step]`."""
        return [charges_at(prices, costs) for costs in self.costs]

    def solve_graphs(
        self, search: Search, prices: Floats, accuracy: float, smoothing: Smoothing = NO_SMOOTHING
    ) -> tuple[PricedValue, list[GraphSolution]]:
        """Return what the graphs' best policies earn and spend together, and each one's solution.

        Without smoothing, the value is at least the sum of the arms' values at these prices.
        """
        solutions = search.solve_graphs(self.charges(prices), accuracy, smoothing)
        total = PricedValue.total(
            PricedValue(
                solution.value,
                solution.occupancy.reward,
                spend_of(solution.occupancy.action_counts, costs),
            )
            for solution, costs in zip(solutions, self.costs, strict=True)
        )
        return total, solutions

    def track_spending(self, wanted: bool) -> None:
        """Say whether the solvers' alpha vectors are to carry their spending too."""
        for solver, costs in zip(self.solvers, self.costs, strict=True):
            solver.count_weights = costs if wanted else None

    def offer_policy(self, value: float, prices: Floats | float) -> None:
        """Raise the lower side, unless the solvers' policies see states that real ones cannot."""
        if not self.groups.states_revealed:
            self.proof.offer_lower(value, prices)

    def refine(
        self, search: Search, tolerance: Tolerance, gap: float, reserve: float, fully: bool = False
    ) -> bool:
        """End a round that left the sides `gap` apart, and return whether another one can help.

        `reserve` is the work that must be left at the end. With `fully`, even errors that are
        within the tolerance are removed.
        """
        n_corners = sum(graph.bundle.blocks.n_corners for graph in self.small_graphs)
        if search.n_nodes - n_corners <= SETTINGS.planning_graph_slack * sum(self.planning_points):
            self.small_graphs = [solver.graph for solver in self.solvers]
        if search.expected_progress(gap) < tolerance.min_progress * self.proof.gain:
            search.ended = True
            return False
        can_help = search.refine(0.0 if fully else self.proof.wanted_width(tolerance), reserve)
        self.node_limit = search.node_limit
        return can_help

    def show_width(self, gap: float) -> None:
        if self.proof.gain > 0:
            report_progress(note=f"about {100 * gap / self.proof.gain:.2g} points wide")


def _planning_points(graphs: list[Graph], horizon: Horizon) -> list[int]:
    """Planners need far fewer nodes than a proof does: as many a block as their work allows."""
    step_work = 0.0  # for one node in every block
    for graph in graphs:
        sizes = graph.beliefs.support_sizes[graph.targets_of(graph.centres)]
        step_work += len(sizes) * search_work(SETTINGS.planning_vectors, sizes.mean())
    affordable = SETTINGS.planning_work / (step_work * (horizon.steps or 1))
    return [int(len(g.centres) * min(SETTINGS.planning_points, affordable)) for g in graphs]
