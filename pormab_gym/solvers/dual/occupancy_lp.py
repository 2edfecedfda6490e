"""The per-step bound as a linear programme, for arms whose belief graphs are exact.

Fully observed arms are the usual case. With `y[t, n, a]` the expected number of arms that are at
node `n` in step `t` and take action `a` (the occupancy measure; Altman 1999), it is::

    maximise    sum over t, n, a of  discount**t * reward[n, a] * y[t, n, a]
    subject to  sum over a of  y[0, n, a]      =  start[n]
                sum over a of  y[t + 1, m, a]  =  sum over n, a of  P(m | n, a) * y[t, n, a]
                sum over n, a of  cost[n, a] * y[t, n, a]  <=  budget[t],    y >= 0.

Neither side of the bound relies on the solver's accuracy. Its multipliers are only used as prices,
at which backward induction gives the upper side. Its occupancy measure is only used as a randomised
policy, whose exact value is the lower side.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..graph.belief_graph import Graph, is_exact, transition_matrix, with_nodes
from ..graph.upper_bound import backward_induction
from ..work_limit import WorkLimit
from .relaxation import Relaxation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# HiGHS takes up to about this many operations for each product of a row and a non-zero entry.
_WORK_FACTOR = 2
# This many operations take a few seconds, during which HiGHS cannot be interrupted.
_MAX_WORK = 8e9
# In a step with a smaller discount factor, the budget's multiplier is lost in HiGHS's tolerance.
_LEAST_WEIGHT = 1e-7


class _JointMdp(NamedTuple):
    """The graphs of all bundles side by side. A pair is a node with one of its actions."""

    start: Floats  # [node]: the number of arms that start there
    final_rewards: Floats  # [node]
    rewards: Floats  # [pair]
    costs: Floats  # [pair]
    transitions: "csr_array"  # [next node, pair]
    n_actions: Ints  # [node]; a node's pairs are consecutive, and the first is passive


def tighten_by_lp(relaxation: Relaxation, limit: WorkLimit) -> None:
    """Tighten both sides in place. This does nothing unless the graphs are exact and small."""
    horizon, graphs = relaxation.horizon, [solver.graph for solver in relaxation.solvers]
    rows = len(horizon.weights) * (1 + sum(len(graph.nodes) for graph in graphs))
    entries = len(horizon.weights) * sum(
        len(g.edge_signals) + 2 * g.mdp.rewards.size for g in graphs
    )
    work = _WORK_FACTOR * rows * entries
    if work > _MAX_WORK or not limit.allows(work):
        return
    graphs = [with_nodes(graph, graph.roots) for graph in graphs]
    if not all(map(is_exact, graphs)):
        return
    mdp, budgets = (
        _joined(graphs, relaxation.costs),
        np.broadcast_to(relaxation.proof.budget, horizon.weights.shape),
    )
    solution = _solve(mdp, relaxation, budgets)
    limit.spend(work)
    if solution is None:
        return
    occupancy, prices = solution
    arm_values = 0.0
    for graph, charges in zip(graphs, relaxation.charges(prices), strict=True):
        values = backward_induction(graph.mdp, charges, horizon.discount)
        arm_values += float(graph.start @ values.start_values)
    relaxation.proof.offer_upper(arm_values, prices)
    relaxation.offer_policy(_policy_value(mdp, occupancy, budgets, horizon.discount), prices)


def _joined(graphs: list[Graph], costs: list[Floats]) -> _JointMdp:
    from scipy.sparse import block_diag, csr_array

    return _JointMdp(
        np.concatenate([graph.start[graph.nodes] for graph in graphs]),
        np.concatenate([graph.mdp.final_rewards[graph.nodes] for graph in graphs]),
        np.concatenate([graph.mdp.rewards.ravel() for graph in graphs]),
        np.concatenate(
            [costs[index][graph.mdp.arm_of].ravel() for index, graph in enumerate(graphs)]
        ),
        csr_array(block_diag([transition_matrix(graph.mdp)[:, graph.nodes].T for graph in graphs])),
        np.concatenate([np.full(len(graph.nodes), graph.mdp.n_actions) for graph in graphs]),
    )


def _solve(mdp: _JointMdp, relaxation: Relaxation, budgets: Floats) -> tuple[Floats, Floats] | None:
    """Return the optimal `occupancy[step, pair]` up to a factor, and `prices[step]`."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array, kron

    horizon, steps, arms = relaxation.horizon, len(budgets), relaxation.proof.n_arms
    objective = np.outer(horizon.weights, mdp.rewards)
    objective[-1] += horizon.discount**steps * (mdp.final_rewards @ mdp.transitions)
    pairs = np.arange(len(mdp.rewards))
    by_node = csr_array((np.ones(len(pairs)), pairs, np.append(0, mdp.n_actions.cumsum())))
    # HiGHS's tolerances are absolute, so the programme is for one arm, in units near 1.
    reward_unit, cost_unit = (
        relaxation.proof.gain / (arms * horizon.length),
        relaxation.max_spend / arms,
    )
    result = linprog(  # type: ignore[call-overload]  # its stubs omit sparse arrays
        -objective.ravel() / reward_unit,
        A_ub=kron(eye_array(steps), csr_array(mdp.costs[None] / cost_unit), "csr"),
        b_ub=budgets / (arms * cost_unit),
        A_eq=kron(eye_array(steps), by_node, "csr")
        - kron(eye_array(steps, k=-1), mdp.transitions, "csr"),
        b_eq=np.append(mdp.start / arms, np.zeros((steps - 1) * len(mdp.start))),
        method="highs-ipm",  # the simplex method meets nearly singular bases on long horizons
    )
    if not result.success or result.x is None:
        return None
    multipliers = np.maximum(-result.ineqlin.marginals, 0.0) * reward_unit / cost_unit
    reliable = horizon.weights >= _LEAST_WEIGHT
    prices = np.where(reliable, multipliers / horizon.weights, relaxation.proof.prices)
    return np.maximum(result.x, 0.0).reshape(steps, -1), prices


def _policy_value(mdp: _JointMdp, occupancy: Floats, budgets: Floats, discount: float) -> float:
    """Return the value of drawing each node's action in proportion to `occupancy[step, pair]`.

    Where a step would overspend on average, a share of the arms is made passive.
    """
    passive = mdp.n_actions.cumsum() - mdp.n_actions  # [node]: its first pair
    arms, value = mdp.start, 0.0
    for step, budget in enumerate(budgets):
        totals = np.add.reduceat(occupancy[step], passive)
        factors = np.divide(arms, totals, out=np.zeros(len(arms)), where=totals > 0)
        acting = occupancy[step] * np.repeat(factors, mdp.n_actions)
        if (spend := acting @ mdp.costs) > budget:
            acting[mdp.costs > 0] *= budget / spend
        acting[passive] += arms - np.add.reduceat(acting, passive)
        value += discount**step * (acting @ mdp.rewards)
        arms = mdp.transitions @ acting
    return float(value + discount ** len(budgets) * (arms @ mdp.final_rewards))
