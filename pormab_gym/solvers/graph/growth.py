"""Choosing a belief graph's next nodes. Any choice keeps the bound valid.

`grown` adds the targets that a solver has found to cause the most error. `cover` needs no solver:
it spreads nodes over the beliefs to which random actions lead.
"""

import numpy as np

from ..._util.arrays import Floats, Ints, concatenated_ranges
from ..settings import SETTINGS
from .belief_graph import (
    Graph,
    Mdp,
    is_exact,
    squared_norms,
    with_copied_mixtures,
    with_nodes,
    with_targets,
)
from .bundle import Beliefs
from .interpolation import MAX_SCANS, reinterpolate
from .occupancy import finite_occupancy
from .smoothing import sparsemax
from .upper_bound import new_q_values


def mixture_variances(graph: Graph, targets: Ints) -> Floats:
    """Return each target's mean squared distance to the nodes of its mixture."""
    mdp = graph.mdp
    starts, entries = concatenated_ranges(
        mdp.mixture_starts[targets], mdp.mixture_starts[targets + 1]
    )
    if len(entries) == 0:
        return np.zeros(0)
    nodes = mdp.mixture_nodes[entries]
    if len(entries) < len(graph.nodes):
        norms = squared_norms(graph.beliefs.take(graph.nodes[nodes]))
    else:
        norms = squared_norms(graph.beliefs.take(graph.nodes))[nodes]
    terms = mdp.mixture_weights[entries] * norms - np.square(graph.beliefs.probabilities[entries])
    variances: Floats = np.maximum(np.add.reduceat(terms, starts[:-1]), 0.0)
    return variances


def arrivals_after_all_actions(mdp: Mdp, at_nodes: Floats) -> Floats:
    """Return the arms that would reach each target if those at the nodes took every action."""
    at_edges = np.repeat(at_nodes, np.diff(mdp.edge_starts[:: mdp.n_actions]))
    arrivals = np.bincount(mdp.edge_targets, at_edges * mdp.edge_probabilities, mdp.n_targets)
    return arrivals.astype(np.float64)


def discount_neighbours(graph: Graph, targets: Ints, scores: Floats) -> Floats:
    """Lower the score of each target that has better neighbours, which would make it less useful.

    Neighbours are the targets whose mixtures have the same two heaviest nodes.
    """
    mdp, firsts = graph.mdp, graph.mdp.mixture_starts[targets]
    heaviest = mdp.mixture_nodes[firsts]
    second = mdp.mixture_nodes[firsts + (mdp.mixture_sizes[targets] > 1)]
    cells = np.minimum(heaviest, second).astype(np.int64) << 32 | np.maximum(heaviest, second)
    order = np.lexsort((-scores, cells))
    _, cell_starts, cell_sizes = np.unique(cells[order], return_index=True, return_counts=True)
    ranks = 1 + np.arange(len(order)) - np.repeat(cell_starts, cell_sizes)
    ranked = scores[order] / ranks**SETTINGS.neighbour_decay
    if len(order):  # The best one, as a node, also removes a share of its neighbours' errors.
        of_neighbours = np.add.reduceat(scores[order], cell_starts) - ranked[cell_starts]
        ranked[cell_starts] += SETTINGS.neighbour_share * of_neighbours
    discounted = np.empty(len(order))
    discounted[order] = ranked
    return discounted


def _with_sharpened(
    graph: Graph, targets: Ints, scores: Floats, max_nodes: int
) -> tuple[Graph, Ints, Floats]:
    """Add to the chosen targets some beliefs that no arm reaches, and that enclose them.

    With many states, few targets are mixtures of reachable beliefs. The corners make up the rest,
    and give away what is worth the most, such as an arm's kind. A sharpened belief is a target's
    belief squared, without its faint entries. It lies further out, so it can replace the corners.
    """
    mdp, sizes = graph.mdp, graph.beliefs.support_sizes[targets]
    starts, entries = concatenated_ranges(
        mdp.mixture_starts[targets], mdp.mixture_starts[targets + 1]
    )
    is_corner = mdp.mixture_nodes[entries] < graph.bundle.blocks.n_corners
    corner_weights = np.add.reduceat(mdp.mixture_weights[entries] * is_corner, starts[:-1])
    # A target that has only corners may just need a node of its own, as where beliefs can be
    # listed.
    is_outside = (corner_weights > SETTINGS.sharpen_corner_weight) & (corner_weights < 1 - 1e-9)
    outside = np.flatnonzero(is_outside & (sizes >= SETTINGS.sharpen_min_states))
    chosen = outside[np.argsort(-scores[outside], kind="stable")]
    chosen = chosen[: int(SETTINGS.sharpened_share * min(max_nodes, len(targets)))]
    if len(chosen) == 0:
        return graph, targets, scores
    starts, corners, probabilities = graph.beliefs.take(targets[chosen])
    squares, rows = np.square(probabilities), np.repeat(np.arange(len(chosen)), sizes[chosen])
    is_kept = squares >= SETTINGS.sharpen_cutoff * np.maximum.reduceat(squares, starts[:-1])[rows]
    squares, rows = squares[is_kept], rows[is_kept]
    starts = np.searchsorted(rows, np.arange(len(chosen) + 1))
    sharpened = Beliefs(starts, corners[is_kept], squares / np.bincount(rows, squares)[rows])
    graph, added = with_targets(graph, sharpened)
    targets, position_of = np.unique(np.append(targets, added), return_inverse=True)
    scores = np.bincount(position_of, np.append(scores, scores[chosen])).astype(np.float64)
    is_no_node = graph.node_of[targets] < 0
    return graph, targets[is_no_node], scores[is_no_node]


def grown(
    graph: Graph,
    heights: Floats,
    targets: Ints,
    scores: Floats,
    discount: float,
    min_score: float,
    max_nodes: int,
) -> tuple[Graph, float]:
    """Make nodes of `targets`, and then of their successors for as long as those score enough.

    A successor's score is guessed from its parent's. New targets are interpolated for low
    `heights[node, action]`. Returns the graph and the operations taken.
    """
    graph, targets, scores = _with_sharpened(graph, targets, scores, max_nodes)
    work = 0.0
    for _ in range(SETTINGS.max_growth_depth):
        best = np.argsort(-scores, kind="stable")[:max_nodes]
        best = best[np.argsort(targets[best])]
        targets, scores = targets[best], scores[best]
        max_nodes -= len(best)
        if len(targets) == 0:
            break
        variances, actions = (
            mixture_variances(graph, targets),
            _best_actions(graph, heights, targets),
        )
        n_targets, n_entries = len(graph.node_of), len(graph.beliefs.probabilities)
        graph = with_nodes(graph, targets)
        parents, edges = graph.edges_of(graph.node_of[targets], actions)
        successors = graph.mdp.edge_targets[edges].astype(np.int64)

        # The targets that follow the best actions get a better mixture than the others do.
        new_targets = np.arange(n_targets, len(graph.node_of))
        n_scans = np.ones(len(new_targets), np.int64)
        n_scans[successors[successors >= n_targets] - n_targets] = 2
        work += reinterpolate(graph, heights, new_targets, n_scans)
        n_new_entries = len(graph.beliefs.probabilities) - n_entries
        work += 3e5 + 30 * n_new_entries + 3 * n_entries + 25 * n_targets

        ratios = np.minimum(mixture_variances(graph, successors) / (variances[parents] + 1e-300), 1)
        probabilities = graph.mdp.edge_probabilities[edges]
        inherited = scores[parents] * discount * probabilities * np.sqrt(ratios)
        targets, position_of = np.unique(successors, return_inverse=True)
        scores = np.where(graph.node_of[targets] < 0, np.bincount(position_of, inherited), 0.0)
        targets, scores = targets[scores > min_score], scores[scores > min_score]
    return graph, work


def _best_actions(graph: Graph, heights: Floats, targets: Ints) -> Ints:
    mdp, firsts = graph.mdp, graph.mdp.mixture_starts[targets]
    starts, entries = concatenated_ranges(firsts, firsts + mdp.mixture_sizes[targets])
    terms = mdp.mixture_weights[entries, None] * heights[mdp.mixture_nodes[entries]]
    actions: Ints = np.add.reduceat(terms, starts[:-1]).argmax(axis=1)
    return actions


def interpolate_from_nearest(graph: Graph, n_nodes: int | None = None) -> None:
    """Write each target that is not among the first `n_nodes` as a mixture of those around it."""
    norms = squared_norms(graph.beliefs.take(graph.nodes[:n_nodes]))
    targets = np.flatnonzero((graph.node_of < 0) | (graph.node_of >= len(norms)))
    reinterpolate(graph, norms[:, None], targets, np.full(len(targets), MAX_SCANS))


def cover(graph: Graph, n_points: int) -> Graph:
    """Grow to `n_points` nodes beside the corners, spread over where random actions lead."""
    n_corners, graph = graph.bundle.blocks.n_corners, with_copied_mixtures(graph)
    while not is_exact(graph):
        interpolate_from_nearest(graph)
        n_present = len(graph.nodes) - n_corners
        if n_present >= n_points:
            break
        targets = np.flatnonzero(graph.node_of < 0)
        scores = _random_walk_arrivals(graph)[targets] * mixture_variances(graph, targets)
        scores = discount_neighbours(graph, targets, scores)
        n_added = SETTINGS.cover_nodes_a_block * len(graph.centres) + n_present // 2
        best = np.argsort(-scores, kind="stable")[: min(n_added, n_points - n_present)]
        best = best[scores[best] > SETTINGS.cover_min_score * scores.max()]
        if len(best) == 0:
            break
        graph = with_nodes(graph, targets[best])
    return graph


def _random_walk_arrivals(graph: Graph) -> Floats:
    """Return a rough weight for each target, from a short walk that mostly takes no action."""
    mdp, n_corners = graph.mdp, graph.bundle.blocks.n_corners
    start = np.bincount(graph.roots, minlength=len(graph.node_of)) / len(graph.roots)
    start[:n_corners] += SETTINGS.walk_from_corners / n_corners
    # The sparsemax of these values gives the passive action its share, and splits the rest evenly.
    values = new_q_values(mdp, 1)
    values[..., 0], values[..., mdp.n_actions :] = SETTINGS.walk_passive_share, -np.inf
    periods = np.zeros(SETTINGS.walk_steps, np.int64)
    walk = finite_occupancy(mdp, start, values, SETTINGS.walk_discount, sparsemax(1), periods)
    # Square roots favour the beliefs that a real policy may reach, though a random one rarely does.
    at_nodes = np.sqrt(walk.at_nodes[0] + SETTINGS.walk_floor / len(graph.centres))
    arrivals: Floats = arrivals_after_all_actions(mdp, at_nodes) + np.sqrt(start)
    return arrivals
