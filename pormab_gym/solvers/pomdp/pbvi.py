"""Point-based value iteration (Pineau, Gordon and Thrun 2003), as a method of its own.

It repeats the backup of `graph/alpha_vectors.py` at a fixed set of beliefs.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..._util.arrays import Floats
from ..._util.errors import check_choice, check_integer, check_real, warn_ignored
from ..._util.progress import as_activity
from ...model.arm import Arm, check_arm
from ..graph.belief_graph import Graph, new_graph, with_nodes, with_targets
from ..graph.bundle import one_arm
from ..graph.finite_backups import FiniteBackups, Pruning
from ..graph.growth import cover
from ..graph.infinite_backups import improve
from ..graph.upper_bound import fill_q_values, new_q_values
from ..horizon import Horizon
from ..prices import charges_at, net_rewards
from ..settings import SETTINGS
from .beliefs import belief_grid, check_beliefs, grid_resolution
from .infinite import InfiniteSolver
from .value_function import ValueFunction

_POINTS, _TOL = 100, 1e-6
_DENSITY_POINTS = 5000  # The beliefs' density is measured on a grid of this size.


@as_activity("backing up values")
def pbvi(
    arm: Arm,
    discount: float,
    price: float = 0.0,
    *,
    horizon: int | None = None,
    beliefs: str | ArrayLike = "reachable",
    points: int = _POINTS,
    seed: int = 0,
    tol: float = _TOL,
) -> ValueFunction:
    """One arm's value from below, by backups at a fixed set of beliefs.

    The result's `error_bound` is the paper's: `span * density / (1 - discount)**2`, where `span`
    is the range of the priced rewards and `density` the largest L1 distance from any belief to
    the set. It is loose; `arm_value` proves a narrow interval.

    Args:
        arm: the arm.
        discount: from 0 to 1, and below 1 for an infinite horizon.
        price: what each unit of cost is charged.
        horizon: the number of steps; None for an infinite horizon.
        beliefs: `"grid"`, `"random"`, `"reachable"`, or your own `[belief, state]`. The corners
            of the simplex and the start belief are always added.
        points: about how many beliefs to make.
        seed: for `"random"`.
        tol: an infinite horizon stops when further sweeps could add about this much.
    """
    span, price = Horizon.checked(discount, horizon), check_real("price", price)
    named = beliefs if isinstance(beliefs, str) else None
    if seed != 0 and named != "random":
        warn_ignored("seed", "it is for beliefs='random'")
    if points != _POINTS and named is None:
        warn_ignored("points", "the beliefs are given")
    if tol != _TOL and horizon is not None:
        warn_ignored("tol", "a finite horizon takes one backup a step")
    graph = _with_beliefs(
        check_arm(arm), beliefs, check_integer("points", points, 1, 100_000), seed
    )
    charges = charges_at(span.constant(price), arm.costs[None])
    blocks, every_node = graph.bundle.blocks, np.arange(len(graph.nodes))
    reward_span, residual = float(np.ptp(net_rewards(arm, price))), 0.0
    if span.steps is None:
        span.warn_if_endless(arm)
        solver = InfiniteSolver(graph, span, arm)
        solver.points = every_node
        alphas = solver.alpha_vectors(charges)
        tolerance = check_real("tol", tol, 0) * (1 - span.discount)
        improve(graph, alphas, charges[0], span.discount, tolerance, SETTINGS.work_limit)
        values = alphas.best(blocks, graph.beliefs, np.arange(len(graph.node_of))).values
        q_values = new_q_values(graph.mdp)
        fill_q_values(graph.mdp, values, charges[0], span.discount, q_values)
        residual = max(float((q_values.max(axis=1) - values[graph.nodes]).max()), 0.0)
    else:
        backups = FiniteBackups(graph, every_node, span.discount, Pruning(0.0))
        backups.advance(charges)
        alphas = backups.vectors()
        reward_span += float(np.ptp(arm.final_rewards))
    density = _density(blocks.to_dense(graph.beliefs.take(graph.nodes)))
    error = (reward_span * density * span.length + residual) * span.length
    vectors, rows = np.unique(alphas.values, axis=0, return_index=True)
    return ValueFunction(vectors, alphas.actions[rows].astype(np.int64), error)


def _with_beliefs(arm: Arm, beliefs: str | ArrayLike, points: int, seed: int) -> Graph:
    graph, states = new_graph(one_arm(arm, one_block=True)), arm.n_states
    if not isinstance(beliefs, str):
        added = check_beliefs(beliefs, states)
    elif check_choice("belief set", beliefs, ("grid", "random", "reachable")) == "reachable":
        return cover(graph, points)
    elif beliefs == "grid":
        added = belief_grid(states, points)
    else:
        rng = np.random.default_rng(check_integer("seed", seed, 0))
        added = rng.dirichlet(np.ones(states), points)
    return with_nodes(*with_targets(graph, graph.bundle.blocks.to_sparse(added)))


def _density(beliefs: Floats) -> float:
    """Bound the L1 distance from any belief to the nearest of `beliefs`, which has the corners.

    Each belief is near a point of a fine grid (within the radius of Reznik 2011), and each such
    point is measured.
    """
    states = beliefs.shape[1]
    resolution = grid_resolution(states, _DENSITY_POINTS)
    radius = 2 * (states // 2) * ((states + 1) // 2) / (states * resolution)
    distances, _ = KDTree(beliefs).query(belief_grid(states, _DENSITY_POINTS), p=1)
    return float(min(np.max(distances) + radius, 2 * (1 - 1 / states)))
