"""Choosing a belief graph's next nodes. Any choice keeps the bound valid."""

import numpy as np

from ..._util.arrays import Floats, Ints, ranges
from .belief_graph import (
    Graph,
    Mdp,
    is_exact,
    squared_lengths,
    with_nodes,
    with_own_links,
    with_targets,
)
from .bundle import Beliefs
from .interpolation import MOST_SCANS, relink
from .upper_bound import by_action, follow

_GROWTH = 8  # `cover` adds this many nodes a block and half of those it has, and looks again
_CELL_SHARE = 0.15  # of its neighbours' scores, which a new node takes away too
_WORTHLESS = 1e-4  # a target with under this share of the best score is not worth a node
_MOST_WAVES = 20  # deeper guesses are too rough
# A target with this many states, and this much weight on corners, lies outside the nodes' hull.
_MANY_STATES, _OUTSIDE = 6, 0.05
_OUTPOSTS, _FAINT = 0.5, 0.2  # the most for each chosen target; the share of the top that is cut
# The random walk that `cover` follows: it needs only a rough picture of the first steps.
_WALK_DISCOUNT, _WALK_STEPS = 0.9, 24
_RESTING = 0.5  # the share of its steps that are passive anyway, as most are under a budget
_FROM_CORNERS = 0.2  # its mass that starts at the corners, to which new targets are linked
_UNVISITED = 1e-6  # the share of the visits that is granted to a node that it never reaches


def spreads(graph: Graph, targets: Ints) -> Floats:
    """Each target's mean squared distance to the nodes that it is linked to."""
    mdp = graph.mdp
    starts, at = ranges(mdp.starts[targets], mdp.starts[targets + 1])
    if len(at) < len(graph.nodes):
        squares = squared_lengths(graph.beliefs.take(graph.nodes[mdp.links[at]]))
    else:
        squares = squared_lengths(graph.beliefs.take(graph.nodes))[mdp.links[at]]
    terms = mdp.weights[at] * squares - np.square(graph.beliefs.chances[at])
    return np.maximum(np.add.reduceat(terms, starts[:-1]), 0.0) if len(at) else terms


def arrivals_from(mdp: Mdp, visits: Floats) -> Floats:
    """`[target]`: what would arrive if every action were taken at each of `visits[node]`."""
    sources = np.repeat(visits, np.diff(mdp.edges[:: mdp.costs.shape[1]]))
    return np.bincount(mdp.successors, sources * mdp.chances, len(mdp.degrees)).astype(np.float64)


def apart(graph: Graph, targets: Ints, scores: Floats) -> Floats:
    """The scores, allowing for this: a target gains less once a neighbour has become a node.

    Neighbours are the targets that have the same two heaviest links.
    """
    mdp, first = graph.mdp, graph.mdp.starts[targets]
    one, other = mdp.links[first], mdp.links[first + (mdp.degrees[targets] > 1)]
    cells = np.minimum(one, other).astype(np.int64) << 32 | np.maximum(one, other)
    order = np.lexsort((-scores, cells))
    _, firsts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    ranked = scores[order] / (1 + np.arange(len(order)) - np.repeat(firsts, counts)) ** 1.5
    if len(order):
        ranked[firsts] += _CELL_SHARE * (np.add.reduceat(scores[order], firsts) - ranked[firsts])
    out = np.empty(len(order))
    out[order] = ranked
    return out


def _with_outposts(
    graph: Graph, targets: Ints, scores: Floats, most: int
) -> tuple[Graph, Ints, Floats]:
    """Add to the chosen targets some beliefs that no arm reaches, and that enclose them.

    With many states, few targets are mixtures of reachable beliefs. The corners make up the rest,
    and give away what is worth most, such as an arm's kind. An outpost is a target's belief
    squared, without its faint entries: it lies farther out, and so can take the corners' place.
    """
    mdp, sizes = graph.mdp, graph.beliefs.sizes[targets]
    starts, at = ranges(mdp.starts[targets], mdp.starts[targets + 1])
    at_corners = mdp.weights[at] * (mdp.links[at] < len(graph.bundle.blocks.block_of))
    shares = np.add.reduceat(at_corners, starts[:-1])
    # One with nothing but corners may only need a node of its own, as where beliefs can be listed.
    outside = np.flatnonzero((sizes >= _MANY_STATES) & (shares > _OUTSIDE) & (shares < 1 - 1e-9))
    chosen = outside[np.argsort(-scores[outside], kind="stable")]
    chosen = chosen[: int(_OUTPOSTS * min(most, len(targets)))]
    if len(chosen) == 0:
        return graph, targets, scores
    starts, corners, chances = graph.beliefs.take(targets[chosen])
    squares, own = np.square(chances), np.repeat(np.arange(len(chosen)), sizes[chosen])
    kept = squares >= _FAINT * np.maximum.reduceat(squares, starts[:-1])[own]
    squares, own = squares[kept], own[kept]
    starts = np.searchsorted(own, np.arange(len(chosen) + 1))
    outposts = Beliefs(starts, corners[kept], squares / np.bincount(own, squares)[own])
    graph, added = with_targets(graph, outposts)
    targets, inverse = np.unique(np.append(targets, added), return_inverse=True)
    scores = np.bincount(inverse, np.append(scores, scores[chosen])).astype(np.float64)
    fresh = graph.node_of[targets] < 0
    return graph, targets[fresh], scores[fresh]


def grown(
    graph: Graph,
    heights: Floats,
    targets: Ints,
    scores: Floats,
    discount: float,
    least: float,
    most: int,
) -> tuple[Graph, float]:
    """Make nodes of `targets`, and in waves of those that follow and still score `least`.

    A follower's score is guessed from its parent's. Returns the operations taken too.
    """
    graph, targets, scores = _with_outposts(graph, targets, scores, most)
    work = 0.0
    for _ in range(_MOST_WAVES):
        kept = np.sort(np.argsort(-scores, kind="stable")[:most])
        order = kept[np.argsort(targets[kept])]
        targets, scores, most = targets[order], scores[order], most - len(order)
        if len(targets) == 0:
            break
        before, actions = spreads(graph, targets), _best_actions(graph, heights, targets)
        known, entries = len(graph.node_of), len(graph.beliefs.chances)
        graph = with_nodes(graph, targets)
        parents, edges = graph.edges_of(graph.node_of[targets], actions)
        children = graph.mdp.successors[edges].astype(np.int64)
        fresh = np.arange(known, len(graph.node_of))
        scans = np.ones(len(fresh), np.int64)
        scans[children[children >= known] - known] = 2
        work += relink(graph, heights, fresh, scans)
        work += 3e5 + 30 * (len(graph.beliefs.chances) - entries) + 3 * entries + 25 * known
        shares = np.minimum(spreads(graph, children) / (before[parents] + 1e-300), 1.0)
        inherited = scores[parents] * discount * graph.mdp.chances[edges] * np.sqrt(shares)
        targets, inverse = np.unique(children, return_inverse=True)
        scores = np.where(graph.node_of[targets] < 0, np.bincount(inverse, inherited), 0.0)
        targets, scores = targets[scores > least], scores[scores > least]
    return graph, work


def _best_actions(graph: Graph, heights: Floats, targets: Ints) -> Ints:
    mdp = graph.mdp
    starts, at = ranges(mdp.starts[targets], mdp.starts[targets] + mdp.degrees[targets])
    mixed = np.add.reduceat(mdp.weights[at, None] * heights[mdp.links[at]], starts[:-1])
    actions: Ints = mixed.argmax(axis=1)
    return actions


def link_to_nearest(graph: Graph, nodes: int | None = None) -> None:
    """Link each target that is not among the first `nodes` to those around it."""
    squares = squared_lengths(graph.beliefs.take(graph.nodes[:nodes]))
    targets = np.flatnonzero((graph.node_of < 0) | (graph.node_of >= len(squares)))
    relink(graph, squares[:, None], targets, np.full(len(targets), MOST_SCANS))


def cover(graph: Graph, points: int) -> Graph:
    """Grow to `points` nodes beside the corners, spread over where random actions lead."""
    corners, graph = len(graph.bundle.blocks.block_of), with_own_links(graph)
    while not is_exact(graph):
        link_to_nearest(graph)
        mdp, nodes = graph.mdp, len(graph.nodes)
        if nodes >= corners + points:
            break
        start = np.bincount(graph.roots, minlength=len(graph.node_of)) / len(graph.roots)
        start[:corners] += _FROM_CORNERS / corners
        steps = np.zeros(_WALK_STEPS, np.int64)
        walk = by_action(mdp, 1)
        walk[..., 0], walk[..., mdp.costs.shape[1] :] = _RESTING, -np.inf
        flows = follow(mdp, start, walk, _WALK_DISCOUNT, 1.0, steps)
        # A policy that rests or repeats an action goes where a random one rarely does.
        visits = np.sqrt(flows.visits[0] + _UNVISITED / len(graph.centres))
        arrived = arrivals_from(mdp, visits) + np.sqrt(start)
        targets = np.flatnonzero(graph.node_of < 0)
        scores = apart(graph, targets, arrived[targets] * spreads(graph, targets))
        most = min(corners + points - nodes, _GROWTH * len(graph.centres) + (nodes - corners) // 2)
        ranked = np.argsort(-scores, kind="stable")[:most]
        ranked = ranked[scores[ranked] > _WORTHLESS * scores.max()]
        if len(ranked) == 0:
            break
        graph = with_nodes(graph, targets[ranked])
    return graph
