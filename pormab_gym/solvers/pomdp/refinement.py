"""Where the gap between a solver's two sides comes from, and so where its graph should improve.

Nothing here matters to validity. Let `V` be the alpha vectors' value. One step of the graph's MDP
adds something to `V`, and those additions, weighted by the occupancy of the graph's best policy,
sum to the whole gap. The addition has two parts:

- At a node, the Bellman residual of `V`. More points for the backups remove this *backup error*.
- At a target, what its mixture adds beyond those residuals. A node there, or a better mixture,
  removes this *interpolation error*.
"""

from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..graph.alpha_vectors import AlphaVectors
from ..graph.belief_graph import Graph, squared_norms, with_copied_mixtures
from ..graph.growth import arrivals_after_all_actions, mixture_variances
from ..graph.interpolation import MAX_SCANS, interpolation_work, reinterpolate
from ..graph.occupancy import Occupancy
from ..graph.upper_bound import fill_q_values, new_q_values, sweep_work, target_values
from ..settings import SETTINGS

CALL_OVERHEAD = 5e4  # The Python around one call of a kernel takes about this many operations.


class GraphSolution(NamedTuple):
    """The best policy of a belief graph under some charges, and where it goes."""

    value: float  # from the start, net of the charges
    occupancy: Occupancy
    periods: Ints  # [step]
    q_values: Floats  # [period, node, action], the mean over a few of its steps

    def mixed_with(self, other: "GraphSolution", share: float) -> "GraphSolution":
        """Return this solution, with the arms placed as if that share followed the other policy."""
        ours, theirs = self.occupancy, other.occupancy
        at_targets = ours.at_targets + share * (theirs.at_targets - ours.at_targets)
        at_nodes = ours.at_nodes + share * (theirs.at_nodes - ours.at_nodes)
        return self._replace(occupancy=ours._replace(at_targets=at_targets, at_nodes=at_nodes))


class SampledStep(NamedTuple):
    """The step at which the errors of a period are measured."""

    charges: Floats  # [arm, action]
    vectors: AlphaVectors
    next_vectors: AlphaVectors


class Errors(NamedTuple):
    """The parts of the gap between the two sides."""

    interpolation: Floats  # [target]
    backup: Floats  # [node]
    residuals: Floats  # [node]: the backup error for each visit


NO_ERRORS = Errors(np.zeros(0), np.zeros(0), np.zeros(0))


def measure_errors(
    graph: Graph, occupancy: Occupancy, samples: list[SampledStep], discount: float
) -> tuple[Errors, float]:
    """Return the errors, from one sample for each period, and the operations taken."""
    mdp, blocks, every_target = graph.mdp, graph.bundle.blocks, np.arange(len(graph.node_of))
    interpolation, backup, work = np.zeros(len(every_target)), np.zeros(len(graph.nodes)), 0.0
    periods = zip(samples, occupancy.at_targets, occupancy.at_nodes, strict=True)
    for sample, at_targets, at_nodes in periods:
        values, _, search_work = sample.next_vectors.best(blocks, graph.beliefs, every_target)
        q_values = new_q_values(mdp)
        fill_q_values(mdp, values, sample.charges, discount, q_values)
        if sample.vectors is not sample.next_vectors:
            needed = np.flatnonzero((at_targets > 0) | (graph.node_of >= 0))
            best = sample.vectors.best(blocks, graph.beliefs, needed)
            values[needed] = best.values
            search_work += best.work
        residuals = q_values.max(axis=1) - values[graph.nodes]
        excess = target_values(mdp, q_values - residuals[:, None]) - values
        backup += at_nodes * np.maximum(residuals, 0.0)
        interpolation += at_targets * np.maximum(excess, 0.0) * (graph.node_of < 0)
        work += search_work + 4 * CALL_OVERHEAD + 2 * sweep_work(mdp)
    visits = np.maximum(occupancy.at_nodes.sum(axis=0), 1e-300)
    return Errors(interpolation, backup, backup / visits), work


def distance_errors(graph: Graph, occupancy: Occupancy) -> Floats:
    """Return, in place of interpolation errors, each target's distance from its nodes.

    Where two actions tie, a mixture can be right in its value and still wrong in what it spends.
    """
    targets, errors = np.flatnonzero(graph.node_of < 0), np.zeros(len(graph.node_of))
    errors[targets] = occupancy.at_targets.sum(axis=0)[targets] * mixture_variances(graph, targets)
    return errors


def more_points(points: Ints, n_wanted: int, occupancy: Occupancy, errors: Errors) -> Ints:
    """Add the nodes at which a backup is likeliest to matter, until there are `n_wanted`."""
    visits = occupancy.at_nodes.sum(axis=0)
    typical = float(errors.backup.sum() / visits.sum()) or 1.0
    residuals = np.append(errors.residuals, np.full(len(visits) - len(errors.residuals), typical))
    scores = visits * (residuals + typical / 2)
    scores[points] = -1.0
    best = np.argsort(-scores, kind="stable")[: max(n_wanted - len(points), 0)]
    return np.append(points, best[scores[best] >= 0])


def interpolation_heights(graph: Graph, solution: GraphSolution) -> Floats:
    """Return `[node, action]`, whose mixtures should be low: chiefly the nodes' mean values.

    One mixture serves all steps, so the periods are weighted by the arms that are in the block.
    Each block's heights are scaled to run from 0 to 1, and nearness breaks their ties.
    """
    blocks, n_blocks = graph.blocks_at(slice(None)), len(graph.centres)
    in_blocks = np.array([np.bincount(blocks, row) for row in solution.occupancy.at_nodes]) + 1e-300
    weights = (in_blocks / in_blocks.sum(axis=0))[:, blocks]
    heights: Floats = np.einsum("pn,pna->na", weights, solution.q_values)
    heights += SETTINGS.best_action_blend * (heights.max(axis=1, keepdims=True) - heights)
    lowest, highest = np.full(n_blocks, np.inf), np.zeros(n_blocks)
    np.minimum.at(lowest, blocks, heights.min(axis=1))
    heights -= lowest[blocks, None]
    np.maximum.at(highest, blocks, heights.max(axis=1))
    heights /= np.where(highest > 0, highest, 1.0)[blocks, None]
    norms = squared_norms(graph.beliefs.take(graph.nodes))
    return heights + SETTINGS.nearness_weight * norms[:, None]


def with_better_mixtures(
    graph: Graph, solution: GraphSolution, max_work: float
) -> tuple[Graph, float]:
    """Interpolate afresh where that is likeliest to pay. Also returns the operations taken."""
    occupancy, targets = solution.occupancy, np.flatnonzero(graph.node_of < 0)
    after_any_action = arrivals_after_all_actions(graph.mdp, occupancy.at_nodes.sum(axis=0))
    arrivals = occupancy.at_targets.sum(axis=0) + SETTINGS.other_actions_share * after_any_action
    scores = arrivals[targets] * np.sqrt(mixture_variances(graph, targets))
    ranked = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]
    share_before = (scores[ranked].cumsum() - scores[ranked]) / (scores.sum() or 1)
    targets, n_scans = (
        targets[ranked],
        np.where(share_before < SETTINGS.thorough_share, MAX_SCANS, 2),
    )
    affordable = interpolation_work(graph, targets, n_scans, len(graph.nodes)).cumsum() <= max_work
    chosen = affordable & (share_before < SETTINGS.reinterpolated_share)
    better = with_copied_mixtures(graph)
    heights = interpolation_heights(graph, solution)
    work = reinterpolate(better, heights, targets[chosen], n_scans[chosen])
    return better, work + 6 * CALL_OVERHEAD + 100 * len(scores) + 10 * len(graph.mdp.mixture_nodes)
