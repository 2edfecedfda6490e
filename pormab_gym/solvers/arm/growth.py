"""Choosing a belief graph's next nodes. Any choice keeps the bound valid."""

import math

import numpy as np

from ...arrays import Floats, Ints
from ...compiled import kernel, leaf
from ...model.arm import Arm
from .graph import Graph, arrivals, is_exact, squared_lengths, with_nodes
from .links import MOST_PIVOTS, relink
from .upper import stationary_occupancy

FIRST_POINTS = 24  # beside the corners, before any value is known
MOST_POINTS = 3000  # of one arm type: linking takes their square
_ALL_POINTS = 100_000  # shared among the arm types, to save memory; but each gets one round
_LINK_WORK = 1.5e10  # multiplications in linking all targets of all arm types once
_GROWTH = 8  # a round adds at most this many nodes and half of those it has, and then looks again
_CANDIDATES = 6  # targets compared for each one picked, since comparing takes their square
_WORTHLESS = 1e-4  # a target with under this share of the best score is not worth a node
# The random walk that `cover` follows: it needs only a rough picture of the first ten steps or so.
_WALK_DISCOUNT, _WALK_ACCURACY = 0.9, 0.05
_FROM_CORNERS = 0.2  # its mass that starts at the corners, to which new targets are linked
_UNVISITED = 1e-6  # the occupancy that is granted to a node that it never reaches


def default_points(arm: Arm, arm_types: int = 1) -> int:
    """The most nodes, beside the corners, for which the work stays within seconds."""
    pivots = min(2 * arm.n_states, MOST_PIVOTS)
    pair_cost = arm.n_actions * arm.n_signals * arm.n_states * pivots * arm_types
    affordable = min(math.sqrt(_LINK_WORK / pair_cost), _LINK_WORK / (3 * pair_cost * arm.n_states))
    most = min(MOST_POINTS, _ALL_POINTS // arm_types, int(affordable))
    return max(FIRST_POINTS + _GROWTH, most)


def cover(arm: Arm, graph: Graph, roots: Ints, points: int) -> Graph:
    """Grow to `points` nodes beside the corners, spread over where random actions lead."""
    size = arm.n_states + points
    graph = graph._replace(
        links=graph.links.copy(), weights=graph.weights.copy(), degrees=graph.degrees.copy()
    )
    while not is_exact(graph):
        relink(graph, squared_lengths(graph), np.flatnonzero(graph.degrees > 1))
        nodes, actions = graph.rewards.shape
        if nodes >= size:
            break
        start = np.bincount(roots, minlength=nodes) / len(roots)
        start[: arm.n_states] += _FROM_CORNERS / arm.n_states
        at_random = np.full((nodes, actions), 1 / actions)
        occupancy = stationary_occupancy(graph, start, at_random, _WALK_DISCOUNT, _WALK_ACCURACY)
        arrived = np.empty(len(graph.beliefs))
        # A policy that rests or repeats an action goes where a random one rarely does.
        arrivals(graph, np.sqrt(occupancy + _UNVISITED), arrived)
        picked = pick_targets(graph, arrived * spreads(graph), size - nodes)
        if len(picked) == 0:
            break
        graph, _ = with_nodes(arm, graph, graph.beliefs[picked])
    return graph


@kernel
def spreads(graph: Graph) -> Floats:
    """`[target]`: the mean squared distance to the nodes that it is linked to."""
    out = np.zeros(len(graph.beliefs))
    for target in range(len(out)):
        for link in range(graph.degrees[target]):
            node = graph.nodes[graph.links[target, link]]
            out[target] += graph.weights[target, link] * _distance(graph.beliefs, target, node)
    return out


@leaf
def _distance(beliefs: Floats, one: int, other: int) -> float:
    total = 0.0
    for state in range(beliefs.shape[1]):
        total += (beliefs[one, state] - beliefs[other, state]) ** 2
    return total


def pick_targets(graph: Graph, scores: Floats, room: int) -> Ints:
    """One round's targets to turn into nodes: those of high score, but not close together."""
    most = min(room, _GROWTH + len(graph.nodes) // 2)
    scores = np.where(graph.degrees > 1, scores, 0.0)
    ranked = np.argsort(-scores, kind="stable")[: _CANDIDATES * most]
    ranked = ranked[scores[ranked] > _WORTHLESS * scores.max()]
    return _pick_apart(graph.beliefs, ranked, scores[ranked], spreads(graph)[ranked], most)


@kernel
def _pick_apart(beliefs: Floats, targets: Ints, scores: Floats, spread: Floats, most: int) -> Ints:
    picked = np.empty(min(most, len(targets)), np.int64)
    left, best, count = scores.copy(), 0, 0
    while count < len(picked) and left[best] > _WORTHLESS * scores[0]:
        chosen = picked[count] = targets[best]
        count += 1
        for index in range(len(targets)):
            # A target gains less from becoming a node once a neighbour has.
            share = np.sqrt(_distance(beliefs, targets[index], chosen) / (spread[index] + 1e-300))
            left[index] = min(left[index], scores[index] * share)
        for index in range(len(targets)):
            if left[index] > left[best]:
                best = index
    return picked[:count]
