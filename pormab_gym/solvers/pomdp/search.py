"""Scheduling some solvers under one work limit: which graphs grow, by how much, and when to stop.

A round solves both sides, measures their errors, and then calls `refine`. Each round is larger than
the last by a factor that is chosen so that the final one ends near the limit. Nothing here matters
to validity.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..._jit.threads import parallel_map
from ..._util.arrays import Floats
from ..graph.smoothing import NO_SMOOTHING, Smoothing
from ..settings import SETTINGS
from ..work_limit import WorkLimit, parallel_work
from .refinement import GraphSolution
from .solver import Candidates, PolicyValue, Solver

Output = TypeVar("Output")

# Calls of fewer operations than this gain nothing on threads, which fight over the interpreter.
_QUICK_CALL = 5e5


class Search:
    """Runs the solvers side by side, and charges their work to `limit`.

    Attributes:
        node_limit: the most nodes that may still be added, to all graphs together.
        ended: whether the limit has no room for another round.
    """

    def __init__(self, solvers: list[Solver], limit: WorkLimit, node_limit: float = np.inf) -> None:
        self.solvers, self.limit, self.node_limit = solvers, limit, node_limit
        self.ended = False
        self._round_start = limit.spent
        self._last_round_work = 0.0
        self._lowest_error = np.inf
        self._measured_share = SETTINGS.first_measured_share

    def map(
        self, function: Callable[..., Output], *arguments: Iterable[Any], share: float = 1.0
    ) -> list[Output]:
        """Call `function` with each solver and its entry in each of `arguments`.

        The calls are expected to take about `share` of a pass over the graphs.
        """
        work_before = np.array([solver.work for solver in self.solvers])
        calls = list(zip(self.solvers, *arguments, strict=True))
        work = share * sum(solver.graph_work for solver in self.solvers)
        size = work / 20 if work > _QUICK_CALL * len(calls) else 0.0
        outputs = parallel_map(lambda call: function(*call), calls, size)
        self.limit.spend(parallel_work([solver.work for solver in self.solvers] - work_before))
        return outputs

    def solve_graphs(
        self, charges: Sequence[Floats], accuracy: float, smoothing: Smoothing = NO_SMOOTHING
    ) -> list[GraphSolution]:
        """Call each solver's `solve_graph` with its own charges."""
        self._last_request = charges, accuracy, smoothing
        max_work = self._iteration_work()
        return self.map(
            lambda solver, paid: solver.solve_graph(paid, accuracy, smoothing, max_work), charges
        )

    def solve_policies(
        self, charges: Sequence[Floats], accuracy: float, guides: list[GraphSolution] | None = None
    ) -> PolicyValue:
        """Call each solver's `solve_policy`, and add the results up."""
        max_work = self._iteration_work()
        policies = self.map(
            lambda solver, paid, guide: solver.solve_policy(paid, accuracy, guide, max_work),
            charges,
            guides or [None] * len(self.solvers),
        )
        return PolicyValue(*np.sum(policies, axis=0).tolist())

    def _iteration_work(self) -> float:
        """Return the work that one solver may put into values that converge slowly."""
        for_all = max(SETTINGS.iteration_share * self.limit.left, self.graph_work)
        return for_all / max(len(self.solvers) / 2, 1)

    @property
    def graph_work(self) -> float:
        return parallel_work([solver.graph_work for solver in self.solvers])

    @property
    def policy_work(self) -> float:
        return parallel_work([solver.policy_work for solver in self.solvers])

    @property
    def interpolation_error(self) -> float:
        return float(sum(solver.errors.interpolation.sum() for solver in self.solvers))

    @property
    def n_nodes(self) -> int:
        return sum(len(solver.graph.nodes) for solver in self.solvers)

    def expected_progress(self, gap: float) -> float:
        """Estimate how much of `gap` a whole default limit would remove, at the present pace."""
        round_work = self.limit.spent - self._round_start
        next_work: float = SETTINGS.max_growth**SETTINGS.work_exponent * round_work
        return SETTINGS.usual_narrowing * gap * SETTINGS.work_limit / (next_work + 1)

    def end_round(self, reserve: float) -> float:
        """Return the factor by which the nodes may grow, if `reserve` is to be left at the end."""
        self._last_round_work = self.limit.spent - self._round_start
        self._round_start = self.limit.spent
        rounds_left = (self.limit.left - reserve) / (self._last_round_work + 1)
        self.ended = rounds_left < 0.8
        if rounds_left < SETTINGS.rounds_for_one_last:
            return float(max(0.95 * rounds_left, 1) ** (1 / SETTINGS.work_exponent))
        # If work grew by this factor in each of two more rounds, they would use up the limit.
        factor = (np.sqrt(1 + 4 * rounds_left) - 1) / 2
        return float(min(factor ** (1 / SETTINGS.work_exponent), SETTINGS.max_growth))

    def refine(self, wanted_width: float, reserve: float = 0.0) -> bool:
        """End a round whose errors were measured, and return whether another one can help."""
        growth = self.end_round(reserve)
        if self.ended:
            return False
        # An error that is far below the wanted width is not worth removing.
        negligible, error = wanted_width / 4, self.interpolation_error
        backup_error = float(sum(solver.errors.backup.sum() for solver in self.solvers))
        has_more_points = False
        if self.policy_work < max(SETTINGS.cheap_policy_work, self.graph_work / 2):
            has_more_points = self._allow_more_points(growth**2)
        elif backup_error > max(SETTINGS.backup_error_share * error, negligible):
            has_more_points = self._allow_more_points(growth)
        if not error > negligible:
            return has_more_points
        # While the backups cause most of the gap, the graphs grow more slowly.
        grew = self._grow(growth**0.5 if backup_error > 3 * error else growth)
        self._improve_mixtures(
            min(self._last_round_work * growth, (self.limit.left - reserve) / 2.5)
        )
        # Each round measures the error at other steps, so only a new low shows better mixtures.
        has_better_mixtures = error < 0.9 * self._lowest_error
        self._lowest_error = error if grew else min(error, self._lowest_error)
        return grew or has_more_points or has_better_mixtures

    def _allow_more_points(self, factor: float) -> bool:
        any_more = False
        for solver in self.solvers:
            max_points = max(int(len(solver.points) * factor), solver.max_points)
            any_more |= solver.max_points < min(max_points, len(solver.graph.nodes))
            solver.max_points = max_points
        return any_more

    def _improve_mixtures(self, max_work: float) -> None:
        """Solve the graphs again, because better mixtures need the new nodes' values."""
        solutions = self.solve_graphs(*self._last_request)
        work_a_node = max_work * min(len(self.solvers), 2) / self.n_nodes
        allowed = [work_a_node * len(solver.graph.nodes) for solver in self.solvers]
        self.map(Solver.improve_mixtures, solutions, allowed)

    def _grow(self, factor: float) -> bool:
        """Add the best candidates of all the graphs, and return whether there were any."""
        n_before, max_nodes = self.n_nodes, self._nodes_to_add(factor)
        if max_nodes <= 0:
            return False
        candidates = self.map(Solver.candidates)
        scores = -np.sort(-np.concatenate([part.scores for part in candidates]))
        if len(scores) == 0:
            return False
        # Only a share of the new nodes is picked by measured errors. Their successors are the rest.
        n_measured = self._measured_share * max_nodes
        min_score = scores[int(n_measured)] if len(scores) > n_measured else 0.0
        worthwhile = SETTINGS.min_error_share * self.interpolation_error / max_nodes
        min_score = min(max(min_score, worthwhile), scores[0])
        counts = np.array([np.count_nonzero(part.scores >= min_score) for part in candidates])
        quotas = np.diff(counts.cumsum() * max_nodes // counts.sum(), prepend=0)

        def grow(solver: Solver, solver_candidates: Candidates, quota: int) -> None:
            values_a_node = (solver.horizon.steps or 1) * (solver.graph.mdp.n_actions + 3)
            room = int(SETTINGS.max_graph_values / values_a_node) - len(solver.graph.nodes)
            solver.grow(solver_candidates, min_score, min(quota, room))

        self.map(grow, candidates, quotas.tolist())
        n_added = self.n_nodes - n_before
        self.node_limit -= n_added
        # The share falls while the successors take all that is left, and rises when they do not.
        filled = (n_added + 1) / (max_nodes + 1)
        share = self._measured_share * (
            SETTINGS.measured_share_fall if filled > 0.97 else 1 / filled
        )
        self._measured_share = float(np.clip(share, *SETTINGS.measured_share_range))
        return n_added > 0

    def _nodes_to_add(self, factor: float) -> int:
        graphs = [solver.graph for solver in self.solvers]
        size = self.n_nodes - sum(graph.bundle.blocks.n_corners for graph in graphs) / 2
        if self.limit.left > SETTINGS.early_rounds * self._last_round_work:
            size += SETTINGS.early_nodes_an_arm * sum(graph.bundle.n_arms for graph in graphs)
        n_bytes = sum(graph.n_bytes for graph in graphs)
        in_memory = self.n_nodes * (SETTINGS.max_graph_bytes / n_bytes - 1)
        return int(min((factor - 1) * size, self.node_limit, in_memory))
