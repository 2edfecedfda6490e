"""The solver for an infinite horizon. On both sides, each solve starts from the one before."""

import numpy as np

from ..._util.arrays import Floats
from ...model.arm import Arm
from ..graph.alpha_vectors import AlphaVectors
from ..graph.belief_graph import Graph, is_exact, node_mdp, transition_matrix
from ..graph.infinite_backups import best_for_points, improve, pruned
from ..graph.occupancy import stationary_occupancy
from ..graph.smoothing import Smoothing
from ..graph.upper_bound import MAX_SWEEPS, new_q_values, sweep_work, target_values, value_iteration
from ..horizon import Horizon, repeated_value
from ..settings import SETTINGS
from .finite import FiniteSolver
from .refinement import CALL_OVERHEAD, NO_ERRORS, GraphSolution, SampledStep
from .solver import Candidates, PolicyValue, Solver


def solver_for(graph: Graph, horizon: Horizon, arm: Arm) -> Solver:
    """At an infinite horizon, the graph must be that of this one arm."""
    return FiniteSolver(graph, horizon) if horizon.steps else InfiniteSolver(graph, horizon, arm)


class InfiniteSolver(Solver):
    """Its charges are `[1, 1, action]`, and it does no smoothing."""

    def __init__(self, graph: Graph, horizon: Horizon, arm: Arm) -> None:
        super().__init__(graph, horizon)
        self._arm = arm
        # The upper side under the last charges, and the most by which it is above the MDP's values.
        self._upper_values, self._upper_error = np.zeros(len(graph.node_of)), np.inf
        self._q_values = new_q_values(graph.mdp)
        # The lower side, and the charges `[action]` under which its values hold.
        self._alphas: AlphaVectors | None = None
        self._alpha_charges = np.zeros(arm.n_actions)

    def solve_graph(
        self, charges: Floats, accuracy: float, smoothing: Smoothing, max_work: float
    ) -> GraphSolution:
        mdp, start, work_a_sweep = self.graph.mdp, self.graph.start, sweep_work(self.graph.mdp)
        max_sweeps = int(min(max_work / work_a_sweep, MAX_SWEEPS))
        n_sweeps = self._iterate(charges, accuracy, max_sweeps)
        relative_accuracy = SETTINGS.occupancy_accuracy
        if self.count_weights is not None:
            # Net values can be near 0, so accuracy is relative to what they are made of.
            size = (np.abs(mdp.rewards).max() + np.abs(charges).max()) * self.horizon.length
            relative_accuracy = min(accuracy / (size + 1e-300), SETTINGS.action_count_accuracy)
        occupancy, n_steps = stationary_occupancy(
            mdp, start, self._q_values, self.horizon.discount, relative_accuracy, max_sweeps
        )
        self.graph_work = 5 * CALL_OVERHEAD + (n_sweeps + n_steps / 2) * work_a_sweep
        self.work += self.graph_work
        value = float((start * self._upper_values).sum())
        q_values = self._q_values[None, :, : mdp.n_actions]
        return GraphSolution(value, occupancy, np.zeros(1, np.int64), q_values)

    def solve_policy(
        self, charges: Floats, accuracy: float, guide: GraphSolution | None, max_work: float
    ) -> PolicyValue:
        graph, horizon = self.graph, self.horizon
        if is_exact(graph):
            self.errors = NO_ERRORS
            return self._greedy_policy_value(charges, accuracy, max_work)
        if guide is not None:
            self._add_points(guide)
        alphas, tolerance = self.alpha_vectors(charges), accuracy / horizon.length
        self.policy_work = improve(
            graph, alphas, charges[0], horizon.discount, tolerance, max_work, self.count_weights
        )
        self.work += self.policy_work
        if guide is not None:
            useful, _, _ = pruned(graph, alphas)
            self._measure_errors(guide, [SampledStep(charges[0], useful, useful)])
        return self._value_at_roots(alphas)

    def alpha_vectors(self, charges: Floats) -> AlphaVectors:
        """Return a vector for each point, valid under these charges."""
        if self._alphas is None:
            alphas = self._repeated_actions(charges[0, 0])
        else:
            alphas = self._alphas
            self._allow_for(alphas, charges[0, 0] - self._alpha_charges)
        if len(alphas.points) != len(np.union1d(self.points, self.graph.centres)):
            alphas, work = best_for_points(self.graph, alphas, self.points)
            self.work += work
        self._alphas, self._alpha_charges = alphas, charges[0, 0]
        return alphas

    def root_bounds(self, charges: Floats) -> tuple[Floats, Floats]:
        """Return both sides at each root, but for rounding. Both must have been solved for."""
        graph, upper = self.graph, self._upper_values[self.graph.roots]
        if is_exact(graph):
            return upper - self._upper_error, upper
        lower = self.alpha_vectors(charges).best(graph.bundle.blocks, graph.beliefs, graph.roots)
        return lower.values, upper

    def grow(self, candidates: Candidates, min_score: float, max_nodes: int) -> None:
        """New targets start from their mixtures of old nodes, and new nodes from the corners."""
        n_old = len(self._upper_values)
        super().grow(candidates, min_score, max_nodes)
        graph, q_values = self.graph, new_q_values(self.graph.mdp)
        q_values[: len(self._q_values)] = self._q_values
        values = target_values(graph.mdp, q_values)
        values[:n_old] = self._upper_values
        new_nodes = graph.nodes[graph.nodes >= n_old]
        if len(new_nodes):
            values[new_nodes] = graph.beliefs.take(new_nodes).expectation(values)
        self._upper_values = values

    def _iterate(self, charges: Floats, accuracy: float, max_sweeps: int) -> int:
        self._q_values, self._upper_error, n_sweeps = value_iteration(
            self.graph.mdp,
            self._upper_values,
            charges[0],
            self.horizon.discount,
            accuracy,
            max_sweeps,
        )
        return n_sweeps

    def _greedy_policy_value(
        self, charges: Floats, accuracy: float, max_work: float
    ) -> PolicyValue:
        """On an exact graph the greedy policy is real, and a linear system gives its value."""
        from scipy.sparse import identity
        from scipy.sparse.linalg import spsolve

        work_a_sweep = sweep_work(self.graph.mdp)
        n_sweeps = self._iterate(charges, accuracy, int(min(max_work / work_a_sweep, MAX_SWEEPS)))
        self.work += 20 * CALL_OVERHEAD + work_a_sweep * n_sweeps
        mdp, start = node_mdp(self.graph)
        actions = self._q_values.argmax(axis=1)
        pairs = np.arange(len(start)) * mdp.n_actions + actions
        # Nearer to 1 the system is singular by rounding, and the margin exceeds any value.
        discounted = min(self.horizon.discount, 1 - 1e-14) * transition_matrix(mdp)[pairs].T
        visits = spsolve((identity(len(start)) - discounted).tocsc(), start)
        value = float(visits @ mdp.rewards.flat[pairs] - visits @ charges[0, 0, actions])
        if self.count_weights is None:
            return PolicyValue(value, 0.0)
        return PolicyValue(value, float(visits @ self.count_weights[0, actions]))

    def _allow_for(self, alphas: AlphaVectors, rise: Floats) -> None:
        """Shift the vectors so that they stay lower bounds after the charges `rise[action]`.

        The part of the rise that is in proportion to the count weights is known exactly. The rest
        is taken to be paid at its worst in every step.
        """
        if self.count_weights is not None and self.count_weights.any():
            weights = self.count_weights[0]
            heaviest = np.abs(weights).argmax()
            factor = rise[heaviest] / weights[heaviest]
            extra_charges = factor * alphas.weighted_counts
            # A bound's margin is for its own charges, so the rounding of this shift is paid here.
            alphas.values[:] -= extra_charges + 1e-14 * np.abs(extra_charges)
            rise = rise - factor * weights
        alphas.values[:] -= rise.max() * self.horizon.length

    def _repeated_actions(self, charges: Floats) -> AlphaVectors:
        """Return the vectors of the policies that repeat one action for ever."""
        arm, blocks, n_blocks = self._arm, self.graph.bundle.blocks, len(self.graph.centres)
        actions = np.tile(np.arange(arm.n_actions), n_blocks)
        rewards = np.zeros((len(actions), blocks.max_size))
        for action in range(arm.n_actions):
            rows = blocks.block_of[blocks.corner_of] * arm.n_actions + action
            rewards[rows, blocks.position_of] = repeated_value(arm, action, self.horizon)
        every_step = np.full(blocks.max_size, self.horizon.length)
        counts = rewards[:0]
        if self.count_weights is not None:
            counts = np.outer(self.count_weights[0, actions], every_step)
        return AlphaVectors(
            set_starts=np.arange(n_blocks + 1) * arm.n_actions,
            values=rewards - np.outer(charges[actions], every_step),
            weighted_counts=counts,
            actions=actions,
            points=actions[:0],
        )
