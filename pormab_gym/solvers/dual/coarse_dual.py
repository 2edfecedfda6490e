"""The smoothed dual on the graphs' node MDPs. It is looser than the bound, and far quicker."""

from typing import NamedTuple

import numpy as np

from ..._jit.threads import parallel_map
from ..._util.arrays import Floats
from ..graph.belief_graph import Graph, Mdp, node_mdp
from ..graph.occupancy import finite_occupancy
from ..graph.smoothing import Smoothing
from ..graph.upper_bound import backward_induction, sweep_work
from ..horizon import Horizon
from ..prices import PricedValue, charges_at, costs_by_arm, spend_of
from ..work_limit import parallel_work


class _Part(NamedTuple):
    mdp: Mdp
    start: Floats  # [node]
    costs: Floats  # [arm, action]


class CoarseDual:
    """The dual function of some graphs.

    Attributes:
        pass_work: an estimate of the operations in one `evaluate`.
    """

    def __init__(self, graphs: list[Graph], horizon: Horizon) -> None:
        self._parts = [
            _Part(*node_mdp(graph), costs_by_arm(graph.bundle.tables)) for graph in graphs
        ]
        self._discount = horizon.discount
        step_work = [
            1.7 * sweep_work(part.mdp) + 10 * part.mdp.rewards.size for part in self._parts
        ]
        self.pass_work = parallel_work(step_work) * (horizon.steps or 1) + 2e5 * len(graphs)

    def evaluate(self, prices: Floats, smoothing: Smoothing) -> tuple[PricedValue, None]:
        """Solve at `prices[step]`. The result has the form that `PriceOptimiser` takes."""
        discount, no_periods = self._discount, np.full(len(prices), -1)

        def solve(part: _Part) -> PricedValue:
            mdp, start, costs = part
            q_values, values = backward_induction(
                mdp, charges_at(prices, costs), discount, smoothing
            )
            occupancy = finite_occupancy(mdp, start, q_values, discount, smoothing, no_periods)
            spend = spend_of(occupancy.action_counts, costs)
            return PricedValue(float((start * values).sum()), occupancy.reward, spend)

        return PricedValue.total(parallel_map(solve, self._parts, self.pass_work / 20)), None
