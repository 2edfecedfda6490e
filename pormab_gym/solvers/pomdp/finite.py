"""The solver for a finite horizon, whose charges may differ from step to step.

To measure errors at every step would cost too much. So the steps are cut into a few periods of
equal discounted weight, and one step stands for each period.
"""

import numpy as np

from ..._util.arrays import Floats, Ints
from ..graph.finite_backups import FiniteBackups, Pruning
from ..graph.occupancy import finite_occupancy
from ..graph.smoothing import Smoothing
from ..graph.upper_bound import backward_induction, sweep_work
from ..horizon import Horizon
from ..settings import SETTINGS
from .refinement import CALL_OVERHEAD, GraphSolution, SampledStep
from .solver import PolicyValue, Solver

# The multiples of the golden ratio spread evenly, so that each round samples other steps.
_GOLDEN_RATIO = 0.618034


def pruning_for(accuracy: float, horizon: Horizon) -> Pruning:
    """Return the pruning that loses at most `accuracy` over all of the steps."""
    return Pruning(accuracy / horizon.length, relative_tolerance=1e-14)


def graph_value(solver: Solver, charges: Floats) -> float:
    """Return the value of `solve_graph` without smoothing, for half of its work."""
    graph = solver.graph
    solver.work += CALL_OVERHEAD + len(charges) * sweep_work(graph.mdp)
    values = backward_induction(graph.mdp, charges, solver.horizon.discount)
    return float((graph.start * values.start_values).sum())


class FiniteSolver(Solver):
    _n_rounds = 0

    def solve_graph(
        self, charges: Floats, accuracy: float, smoothing: Smoothing, max_work: float
    ) -> GraphSolution:
        mdp, start, discount = self.graph.mdp, self.graph.start, self.horizon.discount
        q_values, start_values = backward_induction(mdp, charges, discount, smoothing)
        periods = self._periods()
        occupancy = finite_occupancy(mdp, start, q_values, discount, smoothing, periods)
        n_samples = max(SETTINGS.averaged_steps // len(occupancy.at_nodes), 1)
        steps = self._steps_within(periods, (np.arange(n_samples) + 0.5) / n_samples)
        mean_q_values = q_values[steps, :, : mdp.n_actions].mean(axis=1)
        self.graph_work = 3 * CALL_OVERHEAD + 2 * len(charges) * sweep_work(mdp)
        self.work += self.graph_work
        return GraphSolution(float((start * start_values).sum()), occupancy, periods, mean_q_values)

    def solve_policy(
        self, charges: Floats, accuracy: float, guide: GraphSolution | None, max_work: float
    ) -> PolicyValue:
        sampled_steps, samples = [], []
        if guide is not None:
            self._add_points(guide)
            self._n_rounds += 1
            share = np.array([self._n_rounds * _GOLDEN_RATIO % 1])
            sampled_steps = self._steps_within(guide.periods, share)[:, 0].tolist()
        backups = FiniteBackups(
            self.graph,
            self.points,
            self.horizon.discount,
            pruning_for(accuracy, self.horizon),
            count_weights=self.count_weights,
        )
        for step in reversed(sampled_steps):
            backups.advance(charges[step + 1 : len(charges) - backups.n_steps])
            next_vectors = backups.vectors()
            backups.advance(charges[step : step + 1])
            samples.append(SampledStep(charges[step], backups.vectors(), next_vectors))
        backups.advance(charges[: len(charges) - backups.n_steps])
        self.policy_work = backups.work + (4 + 2 * len(samples)) * CALL_OVERHEAD
        self.work += self.policy_work
        if guide is not None:
            self._measure_errors(guide, samples[::-1])
        return self._value_at_roots(backups.vectors())

    def _periods(self) -> Ints:
        """Return each step's period. There are more where backups are dear beside the graph."""
        weights = self.horizon.weights
        share_of_nodes = min(self.max_points / len(self.graph.nodes), 1)
        wanted = SETTINGS.sampled_steps_share * share_of_nodes * len(weights)
        n_periods = int(np.clip(wanted, SETTINGS.min_periods, SETTINGS.max_periods))
        periods = (weights.cumsum() - weights) * n_periods // weights.sum()
        numbered: Ints = np.unique(np.minimum(periods, n_periods - 1), return_inverse=True)[1]
        return numbered

    def _steps_within(self, periods: Ints, shares: Floats) -> Ints:
        """Return `[period, share]`: the step by which that share of the period's weight is past."""
        weight_before = np.append(0.0, self.horizon.weights.cumsum())
        starts = np.searchsorted(periods, np.arange(periods[-1] + 2))
        passed = weight_before[starts[:-1], None] + np.outer(np.diff(weight_before[starts]), shares)
        steps = np.searchsorted(weight_before, passed) - 1
        clipped: Ints = np.clip(steps, starts[:-1, None], starts[1:, None] - 1)
        return clipped
