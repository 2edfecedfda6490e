"""A belief graph: a finite stand-in for one arm's beliefs, whose value is never too low.

Its *nodes* are beliefs, the first of them the corners of the simplex. Each action and signal leads
from a node to a *target*, the exact next belief, and each target is *linked* to nodes of which it
is a mixture. That makes a finite MDP. An arm's value is convex in the belief, so a mixture of
values is at least the value of the mixture: the MDP's value is an upper bound for the arm, at every
price and horizon, whichever nodes and links are chosen (Lovejoy 1991, Hauskrecht 2000).
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices, Ints
from ...compiled import kernel, leaf
from ...model.arm import Arm
from ...model.dynamics import update_belief
from ...model.luck import branch
from ...model.tables import Tables, shape_of

# Beliefs that round to the same multiple of this are one target. See `rounding_margins`.
_GRAIN = 2.0**-46
# Smaller numbers than this have rounding errors that no longer shrink with them.
_UNDERFLOW = 1e-300


class Graph(NamedTuple):
    beliefs: Floats  # [target, state]; every node is a target too
    nodes: Indices  # [node]: its target
    successors: Indices  # [node, action, signal]: a target
    chances: Floats  # [node, action, signal]
    rewards: Floats  # [node, action]
    costs: Floats  # [action]
    links: Indices  # [target, link]: a node
    weights: Floats  # [target, link]
    degrees: Indices  # [target]: the links in use


def rounding_margins(arm: Arm, steps: float) -> tuple[float, float]:
    """Cover floating-point error and merged beliefs, in a value over `steps` discounted steps.

    The first is for the rewards, and the second for each unit of price.
    """
    rewards, costs = (float(np.abs(one).max()) + _UNDERFLOW for one in (arm.rewards, arm.costs))
    share = 4 * _GRAIN * arm.n_states * steps**2
    return share * rewards, share * costs


def is_observed(arm: Arm) -> bool:
    """Whether every signal gives the next state away."""
    if arm.signal_from != "next":
        return False
    entries = arm.emissions.entries
    pairs = entries.rows // arm.n_states * arm.n_signals + entries.columns
    return len(np.unique(pairs)) == len(pairs)


def is_exact(graph: Graph) -> bool:
    """Whether every belief that can follow a node is a node: the MDP then is the arm."""
    return bool((graph.degrees[graph.successors[graph.chances > 0]] == 1).all())


def squared_lengths(graph: Graph) -> Floats:
    """As heights, squared lengths link each target to its nearest nodes (a Delaunay cell)."""
    squares: Floats = np.square(graph.beliefs[graph.nodes]).sum(axis=1)
    return squares


def nearest_node_vectors(graph: Graph) -> Floats:
    """`[node, state]`: the row with the greatest product with a belief marks its nearest node."""
    return 2 * graph.beliefs[graph.nodes] - squared_lengths(graph)[:, None]


def new_graph(arm: Arm, beliefs: Floats) -> tuple[Graph, Ints]:
    """A graph whose nodes are the corners and `beliefs`, and the node of each belief."""
    shape = (0, arm.n_actions, arm.n_signals)
    empty = Graph(
        beliefs=np.empty((0, arm.n_states)),
        nodes=np.empty(0, np.uint32),
        successors=np.empty(shape, np.uint32),
        chances=np.empty(shape),
        rewards=np.empty(shape[:2]),
        costs=arm.costs.copy(),
        links=np.empty((0, arm.n_states), np.uint32),
        weights=np.empty((0, arm.n_states)),
        degrees=np.empty(0, np.uint32),
    )
    graph, nodes = with_nodes(arm, empty, np.concatenate([np.eye(arm.n_states), beliefs]))
    return graph, nodes[arm.n_states :]


def with_nodes(arm: Arm, graph: Graph, beliefs: Floats) -> tuple[Graph, Ints]:
    """A larger graph, and the node of each belief. New targets are linked to the corners."""
    targets, nodes, successors, chances, found = _expand(arm.tables, graph, beliefs)
    links, weights, degrees = _first_links(graph, targets, nodes)
    rewards = np.einsum("ns,as->na", targets[nodes], arm.rewards, order="C")
    grown = Graph(
        targets, nodes, successors, chances, rewards, graph.costs, links, weights, degrees
    )
    return grown, found


@leaf
def _slot(slots: Ints, beliefs: Floats, index: int) -> int:
    """Where `beliefs[index]`, or its equal, stands in the hash table `slots`."""
    states, code = beliefs.shape[1], np.uint64(0)
    for state in range(states):
        if beliefs[index, state] != 0:
            code = branch(code, state + states * int(beliefs[index, state] / _GRAIN + 0.5))
    slot = int(np.int64(code >> np.uint64(1))) & (len(slots) - 1)
    while slots[slot] >= 0:
        for state in range(states):
            one, other = beliefs[slots[slot], state], beliefs[index, state]
            if abs(one - other) > _GRAIN or (one == 0) != (other == 0):
                break
        else:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@leaf
def _intern(slots: Ints, beliefs: Floats, count: int) -> int:
    """The target that equals the candidate `beliefs[count]`: `count` itself if it is new."""
    slot = _slot(slots, beliefs, count)
    if slots[slot] < 0:
        slots[slot] = count
    return int(slots[slot])


@leaf
def copy_rows(source: Floats, out: Floats, count: int) -> None:
    for row in range(count):
        for column in range(source.shape[1]):
            out[row, column] = source[row, column]


@kernel
def _expand(
    tables: Tables, graph: Graph, added: Floats
) -> tuple[Floats, Indices, Indices, Floats, Ints]:
    old, actions, signals = graph.chances.shape
    count, states = graph.beliefs.shape
    most = count + len(added) * (actions * signals + 1)
    slots = np.full(2 ** int(np.log2(most) + 2), -1, np.int64)
    beliefs = np.empty((count + len(added) + 2 * actions * signals + 1, states))
    copy_rows(graph.beliefs, beliefs, count)
    for target in range(count):
        _intern(slots, beliefs, target)
    node_of = np.full(most, -1, np.int64)
    nodes = np.empty(old + len(added), np.uint32)
    for node in range(old):
        nodes[node], node_of[graph.nodes[node]] = graph.nodes[node], node
    found, size = np.empty(len(added), np.int64), old
    for index in range(len(added)):
        copy_rows(added[index:], beliefs[count:], 1)
        target = _intern(slots, beliefs, count)
        count += target == count
        if node_of[target] < 0:
            nodes[size], node_of[target] = target, size
            size += 1
        found[index] = node_of[target]

    # An impossible signal leads where it would from the uniform belief. Its chance of 0 keeps it
    # out of the values, but plans made at this node then also serve beliefs that can see it.
    fallback = np.zeros((actions, signals), np.uint32)
    uniform, scratch = np.full((1, states), 1 / states), np.empty(states)
    numbers, shape = tables.numbers, shape_of(tables, 0)
    successors = np.empty((size, actions, signals), np.uint32)
    chances = np.empty((size, actions, signals))
    for node in range(-1, size):
        if count + actions * signals >= len(beliefs):
            larger = np.empty((2 * len(beliefs), states))
            copy_rows(beliefs, larger, count)
            beliefs = larger
        belief = uniform if node < 0 else beliefs[nodes[node] :]
        for action in range(actions):
            for signal in range(signals):
                if 0 <= node < old:
                    successors[node, action, signal] = graph.successors[node, action, signal]
                    chances[node, action, signal] = graph.chances[node, action, signal]
                    continue
                copy_rows(belief, beliefs[count:], 1)
                chance = update_belief(numbers, shape, action, signal, beliefs[count], scratch)
                target = _intern(slots, beliefs, count) if chance else fallback[action, signal]
                count += target == count
                if node < 0:
                    fallback[action, signal] = target
                else:
                    successors[node, action, signal] = target
                    chances[node, action, signal] = chance
    return beliefs[:count].copy(), nodes[:size], successors, chances, found


@kernel
def _first_links(graph: Graph, beliefs: Floats, nodes: Indices) -> tuple[Indices, Floats, Indices]:
    """Keep the old links. A node links to itself, and a new target to the corners."""
    links, weights = np.zeros(beliefs.shape, np.uint32), np.zeros(beliefs.shape)
    degrees = np.zeros(len(beliefs), np.uint32)
    for target in range(len(graph.beliefs)):
        degrees[target] = graph.degrees[target]
        for link in range(degrees[target]):
            links[target, link] = graph.links[target, link]
            weights[target, link] = graph.weights[target, link]
    for target in range(len(graph.beliefs), len(beliefs)):
        for state in range(beliefs.shape[1]):
            if beliefs[target, state] > 0:
                links[target, degrees[target]] = state
                weights[target, degrees[target]] = beliefs[target, state]
                degrees[target] += 1
    for node, target in enumerate(nodes):
        links[target, 0], weights[target, 0], degrees[target] = node, 1.0, 1
    return links, weights, degrees


@leaf
def linked_value(graph: Graph, values: Floats, target: int) -> float:
    """The mixture of `values[node]` over a target's links."""
    total = 0.0
    for link in range(graph.degrees[target]):
        total += graph.weights[target, link] * values[graph.links[target, link]]
    return total


@leaf
def interpolate(graph: Graph, values: Floats, out: Floats) -> None:
    """`linked_value` for every target."""
    for target in range(len(out)):
        out[target] = linked_value(graph, values, target)


@leaf
def backup(graph: Graph, future: Floats, discount: float, node: int, action: int) -> float:
    """The reward plus the discounted expectation of `future[target]`. No price is taken off."""
    total = 0.0
    for signal in range(graph.chances.shape[2]):
        total += (
            graph.chances[node, action, signal] * future[graph.successors[node, action, signal]]
        )
    return float(graph.rewards[node, action] + discount * total)


@leaf
def arrivals(graph: Graph, occupancy: Floats, out: Floats) -> None:
    """The mass that `occupancy[node, action]` sends to each target."""
    nodes, actions, signals = graph.chances.shape
    for target in range(len(out)):
        out[target] = 0.0
    for node in range(nodes):
        for action in range(actions):
            mass = occupancy[node, action]
            if mass > 0:
                for signal in range(signals):
                    chance = graph.chances[node, action, signal]
                    out[graph.successors[node, action, signal]] += mass * chance
