"""What planners start from, and the backward pass that turns it into action values.

For prices `p[t]`, an arm's action values are::

    Q_t(b, a) = reward(b, a) + discount * sum over z of  P(z | b, a) * V_{t+1}(b[a, z]),
    V_t(b)    = max over a of  Q_t(b, a) - p[t] * cost(a),

where `b[a, z]` is the belief after action `a` and signal `z`. `Q_t` charges for all later spending
but not for `a` itself, because the allocator keeps the present step's budget exactly. The values
are held as alpha vectors, from point-based backups (`graph/finite_backups.py`).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats
from ...model.problem import Problem
from ..graph.alpha_vectors import AlphaVectors
from ..graph.belief_graph import Graph, is_exact
from ..graph.finite_backups import FiniteBackups, Pruning
from ..graph.groups import Groups
from ..graph.smoothing import NO_SMOOTHING, Smoothing
from ..horizon import Horizon
from ..prices import charges_at, costs_by_arm
from . import tuning
from .vector_table import VectorTable, table_of_alpha_vectors


class PlanningBasis(NamedTuple):
    """A price, and the beliefs at which to make backups. `planning_points.py` finds them."""

    price: float
    step_gain: float  # `gain` for one arm and one step, which is the scale of all tolerances
    gain: float  # the most that any policy adds to the passive value
    max_spend: float  # the most that the arms can spend in a step
    groups: Groups
    graphs: list[Graph]  # [bundle]; their nodes are the points
    # [step]: if the points were simulated, the prices that cleared the budget in the last steps.
    # Backups then look no further ahead than this many steps.
    simulated_prices: Floats = np.zeros(0)
    max_vectors: int = 0  # in one set; 0 stands for the usual number

    @property
    def is_simulated(self) -> bool:
        return len(self.simulated_prices) > 0


class StepValues(NamedTuple):
    """`Q_t` for each step. Slot 0 is the last step, and each slot is a backup of the one before."""

    table: VectorTable
    prices: Floats  # [slot]


def planning_backups(
    problem: Problem,
    basis: PlanningBasis,
    graph: Graph,
    pruning_share: float = tuning.PRUNING_SHARE,
    smoothing: Smoothing = NO_SMOOTHING,
) -> FiniteBackups:
    """Set up backups at all of a graph's nodes. Fully observed arms get exact values."""
    blocks = graph.bundle.blocks
    is_observed = is_exact(graph) and graph.mdp.edge_targets.max() < len(blocks.block_of)
    pruning = Pruning(
        tolerance=0.0 if is_observed else pruning_share * basis.step_gain,
        max_vectors=basis.max_vectors or tuning.MAX_VECTORS + blocks.max_size,
        relative_tolerance=1e-13,
    )
    return FiniteBackups(graph, np.arange(len(graph.nodes)), problem.discount, pruning, smoothing)


def step_values(
    problem: Problem, basis: PlanningBasis, prices: Floats, smoothing: Smoothing = NO_SMOOTHING
) -> StepValues:
    """Return `Q_t` at `prices[step]`, which are those of the last steps that matter.

    If there are fewer prices than steps, the earlier steps use the values of the first price's.
    """

    def vectors_by_step(bundle: int) -> Iterator[AlphaVectors]:
        graph = basis.graphs[bundle]
        backups = planning_backups(problem, basis, graph, smoothing=smoothing)
        costs = costs_by_arm(graph.bundle.tables)
        for price in prices[::-1]:
            backups.advance(charges_at(np.array([price]), costs), by_action=True)
            yield backups.vectors_by_action()

    n_negligible_steps = problem.horizon - len(Horizon.of(problem).weights)  # under the discount
    stages = np.arange(1, len(prices) + 1) + n_negligible_steps
    table = table_of_alpha_vectors(problem, basis.groups, basis.graphs, vectors_by_step, stages)
    return StepValues(table, prices[::-1].copy())
