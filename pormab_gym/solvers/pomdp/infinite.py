"""The solver for an infinite horizon. Each solve starts from the one before."""

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ..graph import infinite_backups as endless
from ..graph import upper_bound as upper
from ..graph.alpha_vectors import Plans
from ..graph.belief_graph import Graph, flattened, is_exact, moves_of
from ..horizon import Horizon, repeated_value
from .finite import FiniteSolver
from .solver import CALL, Outcome, Sample, Solver, Survey

_ROUGHEST_FLOWS = 1e-3  # relative; the price search steers by the spend that they give
_ROUGH_FLOWS = 0.03  # enough to show where the errors are


def solver_for(graph: Graph, horizon: Horizon, arm: Arm) -> Solver:
    """An infinite horizon takes a graph of that one arm."""
    return FiniteSolver(graph, horizon) if horizon.steps else InfiniteSolver(graph, horizon, arm)


class InfiniteSolver(Solver):
    def __init__(self, graph: Graph, horizon: Horizon, arm: Arm) -> None:
        super().__init__(graph, horizon)
        self._arm, self._price = arm, 0.0  # that of the plans
        # The upper side at the last price, `[target]`, and by how much at most it is too high.
        self._future, self._excess = np.zeros(len(graph.node_of)), np.inf
        self._values = upper.by_action(graph.mdp)
        self._plans: Plans | None = None

    def _iterate(self, price: float, accuracy: float, most_sweeps: int) -> int:
        terms = price, self.horizon.discount, accuracy, most_sweeps
        self._values, self._excess, sweeps = upper.value_iteration(
            self.graph.mdp, self._future, *terms
        )
        return sweeps

    def survey(self, prices: Floats, accuracy: float, softness: float, most_work: float) -> Survey:
        mdp, start, discount = self.graph.mdp, self.graph.start, self.horizon.discount
        price, sweep = float(prices[0]), upper.sweep_work(mdp)
        most = int(min(most_work / sweep, upper.MOST_SWEEPS))
        sweeps = self._iterate(price, accuracy, most)
        # Net values can be near 0, so the scale is what they are made of.
        size = (np.abs(mdp.rewards).max() + abs(price) * mdp.costs.max()) * self.horizon.length
        share = min(accuracy / (size + 1e-300), _ROUGHEST_FLOWS) if self.spends else _ROUGH_FLOWS
        flows, steps = upper.follow_endlessly(mdp, start, self._values, discount, share, most)
        self.pass_work = 5 * CALL + (sweeps + steps / 2) * sweep
        self.work += self.pass_work
        outcome = Outcome(float((start * self._future).sum()), flows.reward, flows.spend)
        values = self._values[None, :, : mdp.costs.shape[1]]
        return Survey(price, outcome, np.zeros(1, np.int64), flows, values)

    def lower_side(
        self, prices: Floats, accuracy: float, survey: Survey | None, most_work: float
    ) -> Outcome:
        graph, price = self.graph, float(prices[0])
        if is_exact(graph):
            self.errors = self.lacks = np.zeros(0)
            return self._exact_lower_side(price, accuracy, most_work)
        if survey is not None:
            self._choose_points(survey)
        plans, terms = self.plans(price), (self.horizon.discount, accuracy / self.horizon.length)
        self.plan_work = endless.improve(graph, plans, price, *terms, most_work)
        self.work += self.plan_work
        if survey is not None:
            few = endless.useful(graph, plans)[0]
            self._find_errors(survey, [Sample(price, few, few)])
        return self._at_roots(plans, price)

    def _exact_lower_side(self, price: float, accuracy: float, most_work: float) -> Outcome:
        from scipy.sparse import identity
        from scipy.sparse.linalg import spsolve

        (mdp, start), sweep = flattened(self.graph), upper.sweep_work(self.graph.mdp)
        self.work += 20 * CALL + sweep * self._iterate(
            price, accuracy, int(min(most_work / sweep, upper.MOST_SWEEPS))
        )
        chosen = np.arange(len(start)) * mdp.costs.shape[1] + self._values.argmax(axis=1)
        # Nearer to 1 the system is singular by rounding, and the margin exceeds any value.
        flows = min(self.horizon.discount, 1 - 1e-14) * moves_of(mdp)[chosen].T
        visits = spsolve((identity(len(start)) - flows).tocsc(), start)
        reward, spend = visits @ mdp.rewards.flat[chosen], visits @ mdp.costs.flat[chosen]
        return Outcome(float(reward - price * spend), float(reward), np.array([spend]))

    def plans(self, price: float) -> Plans:
        """A plan for each point, valued at `price`. New points get the best known."""
        known = self._plans or self._repeated_actions(price)
        if self._plans and price != self._price:
            known.values[:] += (self._price - price) * known.spends
        if len(known.points) != len(np.union1d(self.points, self.graph.centres)):
            known, work = endless.at_points(self.graph, known, self.points)
            self.work += work
        self._plans, self._price = known, price
        return known

    def _repeated_actions(self, price: float) -> Plans:
        arm, blocks, count = self._arm, self.graph.bundle.blocks, len(self.graph.centres)
        values, actions = np.zeros((count * arm.n_actions, blocks.width)), np.arange(arm.n_actions)
        for action in actions.tolist():
            rows = blocks.block_of[blocks.corner_of] * arm.n_actions + action
            values[rows, blocks.place_of] = repeated_value(arm, action, self.horizon)
        spends = np.outer(np.tile(arm.costs, count) * self.horizon.length, np.ones(blocks.width))
        firsts, kept = np.arange(count + 1) * arm.n_actions, spends[: len(spends) * self.spends]
        return Plans(firsts, values - price * spends, kept, np.tile(actions, count), actions[:0])

    def root_bounds(self, price: float) -> tuple[Floats, Floats]:
        """Both sides at each root, but for rounding, after both were solved at `price`."""
        graph, high = self.graph, self._future[self.graph.roots]
        if is_exact(graph):
            return high - self._excess, high
        return self.plans(price).best(graph.bundle.blocks, graph.beliefs, graph.roots)[0], high

    def grow(self, targets: Ints, scores: Floats, least: float, most: int) -> None:
        """New targets start from their links to the old nodes, and new nodes from the corners."""
        known = len(self._future)
        super().grow(targets, scores, least, most)
        graph, values = self.graph, upper.by_action(self.graph.mdp)
        values[: len(self._values)] = self._values
        future = upper.target_values(graph.mdp, values)
        future[:known], added = self._future, graph.nodes[graph.nodes >= known]
        if len(added):
            future[added] = graph.beliefs.take(added).means(future)
        self._future = future
