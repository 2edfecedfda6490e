"""What `lp-update` computes before any episode. `lp_update.py` defines the terms, and uses them.

The plan is the solution of the per-step relaxation on the planning graphs, with each arm's maximum
over actions replaced by a softmax at a temperature `T`. The smoothing makes the dual function
twice differentiable. It also stands for the fluctuation of the clearing price among finitely many
arms, so `T` falls as the arms grow in number.

1. The prices `p` minimise the smoothed dual function, by L-BFGS.
2. A backward pass at those prices gives the action values `Q`, as alpha vectors.
3. With `pi_t` the softmax policy, the spend `k` steps after action `a` at node `n` follows from::

       s_t(n, a)[0] = cost(a),
       s_t(n, a)[k] = discount * sum over n', a' of  P(n' | n, a) pi_{t+1}(a' | n')
                                                     * s_{t+1}(n', a')[k - 1].

4. With `m_t(n)` the expected number of arms at a node, the choices of step `t` add this to the
   Hessian in the prices of steps `t`, `t + 1`, ...::

       sum over n of  m_t(n) * covariance of s_t(n, a) under a ~ pi_t(. | n)  /  T.

   The `H` of a step is the discounted sum of these over the steps in its window.

If the planning points were simulated, there is no graph to trust for steps 1, 3 and 4. The
simulation's prices then stand, with no correction.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit.threads import check_stop, parallel_map
from ..._util.arrays import Floats, Ints
from ...model.budget import Budget, capped, first_steps
from ...model.problem import Problem
from ..allocation.allocator import usable_budget
from ..cache import once_per_problem
from ..dual.coarse_dual import CoarseDual
from ..dual.lbfgs import PriceOptimiser
from ..graph.alpha_vectors import AlphaVectors, points_by_block
from ..graph.belief_graph import Graph, nearest_node_vectors, node_mdp, transition_matrix
from ..graph.occupancy import finite_occupancy
from ..graph.smoothing import smoothed_policy, softmax
from ..graph.upper_bound import backward_induction
from ..horizon import Horizon
from ..prices import charges_at, costs_by_arm
from . import tuning
from .backups import StepValues, step_values
from .planning_points import planning_basis
from .vector_table import VectorTable, table_of_alpha_vectors

NO_WINDOW_NOTE = "lp-update keeps the simulation's prices, and does not use its window."


class PlannedPrices(NamedTuple):
    prices: Floats  # [step]; after a simulation, only those of the last steps
    temperature: float  # It is 0 if there is nothing to price.


class LaterSpends(NamedTuple):
    """The whitened `s` and `S`."""

    nearest_node: VectorTable  # Its best vector at a belief has the number of the nearest node.
    spends: NDArray[np.float32]  # [step, node, action, window]
    planned_totals: Floats  # [step, window]


class LpPlan(NamedTuple):
    values: StepValues
    later_spends: LaterSpends | None  # It is None if the prices are not corrected.
    notes: tuple[str, ...]  # They say if the window is shorter than was asked for, and why.


@once_per_problem("planning")
def lp_plan(problem: Problem, window: int, softness: float, smooth_values: bool) -> LpPlan:
    """Make the plan. With `smooth_values`, `Q` is the value of the softmax policy."""
    basis = planning_basis(problem)
    prices, temperature = planned_prices(problem, softness)
    values = step_values(problem, basis, prices, softmax(temperature if smooth_values else 0.0))
    window = min(window, len(prices) - 1)
    if window == 0 or not temperature > 0:
        return LpPlan(values, None, ())
    if basis.is_simulated:
        return LpPlan(values, None, (NO_WINDOW_NOTE,))
    notes: tuple[str, ...] = ()
    n_nodes, n_actions = _count_nodes_and_actions(basis.graphs)
    max_window = tuning.MAX_LATER_SPEND_ENTRIES // (len(prices) * n_nodes * n_actions)
    if max_window < window:
        notes = (f"lp-update cuts its window from {window} steps to {max_window} to save memory.",)
        window = max_window
    later_spends = _later_spends(problem, prices, temperature, window) if window else None
    return LpPlan(values, later_spends, notes)


def planned_values(problem: Problem) -> StepValues:
    """Return `Q` at the default plan's prices, for those who need no correction of them."""
    return lp_plan(problem, 0, 1.0, False).values


def planned_prices(problem: Problem, softness: float) -> PlannedPrices:
    """Do step 1, at a temperature that is proportional to `softness`."""
    basis, horizon = planning_basis(problem), Horizon.of(problem)
    temperature = softness * basis.step_gain * problem.n_arms**-tuning.TEMPERATURE_EXPONENT
    if basis.is_simulated:
        return PlannedPrices(basis.simulated_prices, temperature)
    budget, prices = _spendable_budget(problem), horizon.constant(basis.price)
    if not (temperature > 0 and np.max(budget) > 0 and np.min(budget) < basis.max_spend):
        return PlannedPrices(prices, 0.0)
    dual = CoarseDual(basis.graphs, horizon)
    price_scale = max(basis.price, temperature * problem.n_arms / basis.max_spend)
    optimiser = PriceOptimiser(horizon, budget, basis.max_spend, price_scale)
    n_passes = int(np.clip(tuning.PRICE_SEARCH_WORK / dual.pass_work, *tuning.PRICE_SEARCH_PASSES))
    tolerance = tuning.PRICE_SEARCH_TOLERANCE * basis.gain
    for search_temperature in (tuning.WARM_START_FACTOR * temperature, temperature):
        smoothed_dual = functools.partial(dual.evaluate, smoothing=softmax(search_temperature))
        prices = optimiser.minimise(smoothed_dual, prices, tolerance, n_passes, 1.0).prices
    return PlannedPrices(prices, temperature)


def _spendable_budget(problem: Problem) -> Budget:
    budget = first_steps(usable_budget(problem), Horizon.of(problem).steps)
    return capped(budget, planning_basis(problem).max_spend)


def _count_nodes_and_actions(graphs: list[Graph]) -> tuple[int, int]:
    return sum(len(graph.nodes) for graph in graphs), max(graph.mdp.n_actions for graph in graphs)


def _later_spends(problem: Problem, prices: Floats, temperature: float, window: int) -> LaterSpends:
    """Do steps 3 and 4 for all bundles."""
    basis = planning_basis(problem)
    graphs = basis.graphs
    node_vectors = list(map(_node_vectors, graphs))
    spends = np.zeros((len(prices), *_count_nodes_and_actions(graphs), window), np.float32)
    node_starts = np.cumsum([0, *(len(graph.nodes) for graph in graphs)])

    def follow_plan(bundle: int) -> tuple[Floats, Floats]:
        graph, node_order = graphs[bundle], node_vectors[bundle].points
        out = spends[:, node_starts[bundle] : node_starts[bundle + 1], : graph.mdp.n_actions]
        return _follow_plan(graph, prices, problem.discount, temperature, node_order, out)

    by_bundle = parallel_map(follow_plan, range(len(graphs)), spends.size)
    totals, curvatures = (np.sum(arrays, axis=0) for arrays in zip(*by_bundle, strict=True))
    mean_budget, mean_price = np.mean(_spendable_budget(problem)), max(prices.mean(), 1e-300)
    min_eigenvalue = tuning.MIN_CURVATURE * mean_budget / mean_price
    _whiten(spends, totals, curvatures, prices, problem.discount, min_eigenvalue)
    nearest_node = table_of_alpha_vectors(
        problem, basis.groups, graphs, lambda bundle: [node_vectors[bundle]]
    )
    return LaterSpends(nearest_node, spends, totals)


def _node_vectors(graph: Graph) -> AlphaVectors:
    """Return a vector for each node, so that the best one at a belief is its nearest node's."""
    nodes, block_starts = points_by_block(graph, np.arange(len(graph.nodes)))
    vectors = nearest_node_vectors(graph)[nodes]
    return AlphaVectors(block_starts, vectors, vectors[:0], nodes[:0], nodes)


def _follow_plan(
    graph: Graph,
    prices: Floats,
    discount: float,
    temperature: float,
    node_order: Ints,
    out: NDArray[np.float32],
) -> tuple[Floats, Floats]:
    """Fill `out[step, node in node_order, action, lag - 1]` with one bundle's `s`.

    Returns its part of `S[step, lag - 1]`, and each step's term `[step, lag, lag]` of the Hessian.
    """
    n_steps, n_nodes, n_actions, window = out.shape
    mdp, start = node_mdp(graph)
    costs, smoothing = costs_by_arm(graph.bundle.tables), softmax(temperature)
    transitions = discount * transition_matrix(mdp)
    q_values = backward_induction(mdp, charges_at(prices, costs), discount, smoothing).q_values
    n_arms = finite_occupancy(mdp, start, q_values, 1.0, smoothing, np.arange(n_steps)).at_nodes
    totals = np.zeros((n_steps, window))
    curvatures = np.zeros((n_steps, window + 1, window + 1))
    mean_spends = np.zeros((n_nodes, window + 1))  # [node, lag], under the policy
    spends = np.empty((n_nodes, n_actions, window + 1))  # [node, action, lag]
    spends[..., 0] = costs[mdp.arm_of]
    for step in range(n_steps - 1, -1, -1):
        check_stop()
        spends[..., 1:] = (transitions @ mean_spends[:, :-1]).reshape(n_nodes, n_actions, window)
        out[step] = spends[node_order, :, 1:]
        policy = smoothed_policy(q_values[step, :, :n_actions], smoothing)
        mean_spends = np.einsum("na,nak->nk", policy, spends)
        totals[step] = np.einsum("n,nk->k", n_arms[step], mean_spends[:, 1:])
        mixing = np.flatnonzero((policy.max(axis=1) < 1 - tuning.MIN_MIXING) & (n_arms[step] > 0))
        weights = np.sqrt(n_arms[step, mixing, None] * policy[mixing])[..., None]
        centred = ((spends[mixing] - mean_spends[mixing, None]) * weights).reshape(-1, window + 1)
        curvatures[step] = centred.T @ centred / temperature
    return totals, curvatures


def _whiten(
    spends: NDArray[np.float32],
    totals: Floats,
    curvatures: Floats,
    prices: Floats,
    discount: float,
    min_eigenvalue: float,
) -> None:
    """Multiply each step's `spends` and `totals` by a square root of its `inverse(H)`, in place."""
    n_steps, window = totals.shape
    hessian = np.zeros((window, window))  # in the prices of the steps after the present one
    for step in range(n_steps - 1, -1, -1):
        # A step with budget to spare has no price to correct.
        priced = np.flatnonzero(prices[step + 1 : step + 1 + window] > 0)
        eigenvalues, eigenvectors = np.linalg.eigh(hessian[np.ix_(priced, priced)])
        root = np.zeros((window, window))
        root[priced, : len(priced)] = eigenvectors / np.sqrt(
            np.maximum(eigenvalues, min_eigenvalue)
        )
        spends[step] = (spends[step].reshape(-1, window) @ root).reshape(spends.shape[1:])
        totals[step] = totals[step] @ root
        with_this_step = curvatures[step].copy()
        with_this_step[1:, 1:] += hessian
        hessian = discount * with_this_step[:window, :window]
